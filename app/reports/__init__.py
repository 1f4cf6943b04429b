"""Files in and out: outcome imports, exports, bundles and reports."""
