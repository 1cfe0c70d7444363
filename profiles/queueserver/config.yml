# From the folder that holds profiles/, with Redis running:
#
#   start-re-manager --config profiles/queueserver/config.yml

network:
  # This machine only. The RE Manager's own default is to take orders from any interface.
  zmq_control_addr: tcp://127.0.0.1:60615
  zmq_info_addr: tcp://127.0.0.1:60625
  zmq_publish_console: true
  redis_addr: 127.0.0.1:6379
  redis_name_prefix: focal

startup:
  startup_script: profiles/queueserver/startup.py
  user_group_permissions_path: profiles/queueserver/user_group_permissions.yaml
  existing_plans_and_devices_path: profiles/queueserver/existing_plans_and_devices.yaml
