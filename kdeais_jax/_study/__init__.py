"""Study files, external solvers, spreadsheets and reports."""
