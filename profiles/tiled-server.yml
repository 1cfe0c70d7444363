# A Tiled server that holds a lab's runs. From the folder that is to hold the data:
#
#   export TILED_SINGLE_USER_API_KEY=$(python -c "import secrets; print(secrets.token_hex(32))")
#   tiled serve config path/to/tiled-server.yml
#
# Clients put the same key in TILED_API_KEY, and call open_store("http://127.0.0.1:8000").

uvicorn:
  # This machine only. To serve a network, put an HTTPS proxy in front: HTTP shows the key.
  host: 127.0.0.1
  port: 8000

authentication:
  single_user_api_key: ${TILED_SINGLE_USER_API_KEY}
  allow_anonymous_access: false

trees:
  - path: /
    tree: catalog
    args:
      uri: sqlite:///tiled-catalog.db
      init_if_not_exists: true
      writable_storage:
        - tiled-arrays
        - duckdb:///tiled-tables.duckdb
      # Without this, catalog[-1] fails and Key(...) finds nothing.
      specs:
        - name: CatalogOfBlueskyRuns
          version: "3.0"

# This answers run.documents().
media_types:
  BlueskyRun:
    application/json-seq: bluesky_tiled_plugins.exporters:json_seq_exporter
