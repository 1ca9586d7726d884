"""A caller's series: conversion, checks, the design of the mean, the observation model and standard form."""
