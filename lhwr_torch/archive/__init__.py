"""The container of a saved file: values as JSON and arrays in a zip archive, without pickle."""
