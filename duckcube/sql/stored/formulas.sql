-- Expressions that the steps share. install.py writes them out in place, so an argument must be
-- a plain name or a constant. Keys are HUGEINTs here, and otherwise as in values/keys.py.

-- Every key lies within this of 0. Beyond it are a key for NULL, and the two ends of any range.
CREATE MACRO duckcube_sql_widest_key() AS '100000000000000000000000000000000000000'::HUGEINT;
CREATE MACRO duckcube_sql_null_key() AS '-100000000000000000000000000000000000003'::HUGEINT;
CREATE MACRO duckcube_sql_bottom() AS '-100000000000000000000000000000000000002'::HUGEINT;
CREATE MACRO duckcube_sql_top() AS '100000000000000000000000000000000000002'::HUGEINT;
CREATE MACRO duckcube_sql_infinity_key() AS 9218868437227405312;

CREATE MACRO duckcube_sql_family(_type) AS CASE
    WHEN _type IN ('VARCHAR', 'ENUM', 'BOOLEAN', 'UUID') THEN 'text'
    WHEN _type IN ('FLOAT', 'DOUBLE') THEN 'float'
    WHEN regexp_matches(_type, '^(U?((TINY|SMALL|BIG|HUGE)INT|INTEGER)$|DECIMAL)') THEN 'exact'
    WHEN _type IN ('TIME', 'TIME_NS') THEN 'time'
    WHEN _type = 'DATE' OR starts_with(_type, 'TIMESTAMP') THEN 'moment'
END;

CREATE MACRO duckcube_sql_float_key(_number) AS CASE
    WHEN isnan(_number) THEN duckcube_sql_infinity_key() + 1
    ELSE sign(_number) * abs(_number)::BIT::BIGINT
END::HUGEINT;

-- A finite key of a numeric column, in the column's own units.
CREATE MACRO duckcube_sql_number(_key, _family, _unit) AS CASE
    WHEN _family = 'float' THEN sign(_key) * TRY_CAST(abs(_key) AS BIGINT)::BIT::DOUBLE
    -- By way of text, since the cast from HUGEINT rounds twice.
    ELSE _key::VARCHAR::DOUBLE / _unit
END;

CREATE MACRO duckcube_sql_rounded(_number, _type) AS
CASE WHEN _type = 'FLOAT' THEN TRY_CAST(_number AS FLOAT)::DOUBLE ELSE _number END;

CREATE MACRO duckcube_sql_rint(_number) AS
CASE WHEN abs(_number - trunc(_number)) = 0.5 THEN 2 * round(_number / 2) ELSE round(_number) END;

-- The value of a float column's lattice point nearest to a number that has been multiplied by `grid`.
CREATE MACRO duckcube_sql_nearest_value(_scaled) AS CASE
    WHEN type = 'FLOAT' THEN TRY_CAST(duckcube_sql_rint(_scaled) / greatest(grid, 1) AS FLOAT)::DOUBLE
    ELSE duckcube_sql_rint(_scaled) / greatest(grid, 1)
END;

CREATE MACRO duckcube_sql_read_float(_text, _type) AS
CASE WHEN _type = 'FLOAT' THEN TRY_CAST(_text AS FLOAT)::DOUBLE ELSE TRY_CAST(_text AS DOUBLE) END;

-- Digits as a key of this scale, cut off towards 0.
CREATE MACRO duckcube_sql_read_exact(_text, _scale) AS TRY_CAST(
    regexp_replace(split_part(_text, '.', 1), '^-?', '\00') || rpad(split_part(_text, '.', 2), _scale, '0') AS HUGEINT
);

-- A finite date or time, in nanoseconds. Not every DuckDB has TIME_NS and TIMESTAMPTZ_NS to cast to.
CREATE MACRO duckcube_sql_read_nanos(_text, _type) AS CASE
    WHEN _type = 'DATE' THEN epoch(TRY_CAST(_text AS DATE))::HUGEINT * 1000000000
    WHEN _type = 'TIMESTAMP_NS' THEN epoch_ns(TRY_CAST(_text AS TIMESTAMP_NS))
    ELSE 1000::HUGEINT * CASE
        WHEN _type = 'TIMESTAMP' THEN epoch_us(TRY_CAST(_text AS TIMESTAMP))
        WHEN _type = 'TIMESTAMP_S' THEN epoch_us(TRY_CAST(_text AS TIMESTAMP_S)::TIMESTAMP)
        WHEN _type = 'TIMESTAMP_MS' THEN epoch_us(TRY_CAST(_text AS TIMESTAMP_MS)::TIMESTAMP)
        WHEN _type IN ('TIME', 'TIME_NS') THEN epoch_us(TRY_CAST(_text AS TIME))
        WHEN _type IS NOT NULL THEN epoch_us(TRY_CAST(_text AS TIMESTAMPTZ))
    END + CASE WHEN ends_with(_type, '_NS')
        THEN rpad(regexp_extract(_text, '\.\d{6}(\d+)', 1), 3, '0')::INTEGER ELSE 0 END
END;

-- The local time so many hours after a TIMESTAMPTZ. A cast would not bind under disable_timestamptz_casts.
CREATE MACRO duckcube_sql_local_micros(_text, _hours) AS
epoch_us(timezone(current_setting('TimeZone'), _text::TIMESTAMPTZ + to_hours(_hours)));

CREATE MACRO duckcube_sql_bare(_text, _collation) AS CASE
    WHEN contains(_collation, 'nocase.noaccent') THEN strip_accents(lower(_text))
    WHEN contains(_collation, 'noaccent') THEN strip_accents(_text)
    WHEN contains(_collation, 'nocase') THEN lower(_text)
    ELSE _text
END;

-- What a label is compared as: bytes, which no default collation can touch.
CREATE MACRO duckcube_sql_folded(_text, _collation) AS encode(CASE
    WHEN contains(_collation, 'nfc') THEN nfc_normalize(duckcube_sql_bare(_text, _collation))
    WHEN contains(_collation, 'locale') THEN icu_sort_key(duckcube_sql_bare(_text, _collation), 'en')
    ELSE duckcube_sql_bare(_text, _collation)
END);

-- Of the columns whose names match in lower case, the one with the least of these is meant.
CREATE MACRO duckcube_sql_name_distance(_name, _wanted) AS CASE
    WHEN encode(_name) = encode(_wanted) THEN 0
    WHEN regexp_replace(_name, '[A-Za-z]', '', 'g') = regexp_replace(_wanted, '[A-Za-z]', '', 'g') THEN 1
    ELSE 2
END;

CREATE MACRO duckcube_sql_count_at(_place) AS
counts_256[_place] * 256 + counts_16[_place]::BIGINT * 16 + counts_1[_place];

CREATE MACRO duckcube_sql_zeros(_list) AS len(_list) - len(list_where(_list, _list::BOOLEAN[]));

-- The text of a STRUCT such as {GTE: 5}, for a cast that takes keys in one case only.
CREATE MACRO duckcube_sql_lower_keys(_text) AS (_text)
    .regexp_replace('([{ ])''gt'': ', '\1''gt'': ', 'i').regexp_replace('([{ ])''gte'': ', '\1''gte'': ', 'i')
    .regexp_replace('([{ ])''lt'': ', '\1''lt'': ', 'i').regexp_replace('([{ ])''lte'': ', '\1''lte'': ', 'i')
    .regexp_replace('([{ ])''in'': ', '\1''in'': ', 'i').regexp_replace('([{ ])''not_in'': ', '\1''not_in'': ', 'i')
    .regexp_replace('([{ ])''is_null'': ', '\1''is_null'': ', 'i');

-- The ranks below a share u have a mean of sqrt(3) * (u - 1).
CREATE MACRO duckcube_sql_rank_sum(_share) AS sqrt(3) * _share * (_share - 1);
