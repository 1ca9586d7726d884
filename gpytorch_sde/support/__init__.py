"""What any long job needs: atomic writes, progress bars and workers."""
