-- A dashboard's ordinary SQL, answered without the orders. render() gives the model's plain name.
FROM approx_query($${{ weekly_revenue() }}$$, '{{ ref("orders_cube").render() }}', bounds := true)
