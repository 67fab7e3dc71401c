-- Under these settings DuckDB 1.4 hands a UDF garbled BOOLEANs, and ENUMs and UUIDs that crash pyarrow.
CREATE OR REPLACE TEMP MACRO __duckcube_passable(argument) AS CASE
    WHEN current_setting('arrow_lossless_conversion')
    THEN error('DuckDB 1.4 garbles values under arrow_lossless_conversion. RESET it, or upgrade DuckDB.')
    WHEN current_setting('produce_arrow_string_view') AND current_setting('arrow_output_version') >= '1.4'
    THEN error('DuckDB 1.4 garbles values under produce_arrow_string_view. RESET it, or upgrade DuckDB.')
    ELSE argument
END;
