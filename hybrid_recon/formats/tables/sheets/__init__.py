"""Text files, workbooks and MATLAB's matrices, each opened as sheets of cells."""
