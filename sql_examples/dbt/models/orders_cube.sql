-- The model is an ordinary table. Its source is a name, so ref() goes in quotes.
FROM cube_fit('{{ ref("orders") }}', measure := 'revenue', budget := '24KB', outliers := 20)
