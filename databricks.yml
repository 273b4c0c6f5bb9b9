# The nightly job on Databricks' serverless compute. docs/databricks.md says how to deploy it.
bundle:
  name: coast

variables:
  config:
    description: The job's settings, as a workspace file or on a volume.
    default: ${workspace.file_path}/jobs/databricks_nightly.toml

artifacts:
  wheel:
    type: whl
    build: make cluster-wheel
    files:
      - source: ./dist/cluster/*.whl
    # Serverless compute keeps an installed wheel for as long as its version is the same.
    dynamic_version: true

resources:
  jobs:
    nightly:
      name: coast-nightly
      # A volume has no locks, so the runs of a backfill wait their turn here.
      max_concurrent_runs: 1
      queue:
        enabled: true
      schedule:
        quartz_cron_expression: 0 0 3 * * ?
        timezone_id: UTC
      parameters:
        - name: date
          default: yesterday
      environments:
        - environment_key: coast
          spec:
            environment_version: "4"
            dependencies:
              - ./dist/cluster/*.whl
      tasks:
        - task_key: nightly
          environment_key: coast
          # Serverless compute would otherwise retry a day that is empty or has an alert.
          disable_auto_optimization: true
          python_wheel_task:
            package_name: coast_spark
            entry_point: coast
            parameters:
              - nightly
              - --config=${var.config}
              - --date={{job.parameters.date}}
              # So that a run which is queued past midnight, or repaired later, still means the same yesterday.
              - --as-of={{job.trigger.time.timestamp_ms}}
              - --engine=spark
              - --fail-on-alert

targets:
  dev:
    default: true
    mode: development  # which pauses the schedule
  prod:
    mode: production
    workspace:
      root_path: /Workspace/Users/${workspace.current_user.userName}/.bundle/${bundle.name}/${bundle.target}
