"""A fit for people and programs: sentences, tables, JSON and the HTML report."""
