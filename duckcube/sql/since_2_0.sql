-- What ~ means. An older DuckDB has no such setting, and will not even create this.
CREATE OR REPLACE TEMP MACRO __duckcube_regex() AS current_setting('regex_match_operator_semantics');
