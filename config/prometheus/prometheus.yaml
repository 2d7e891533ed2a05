global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yaml

scrape_configs:
  # ForebayAgentDown goes by this name. Add no labels named cluster or host: the agents set those.
  - job_name: forebay
    static_configs:
      # Each agent's --metrics address.
      - targets: ['10.0.0.1:9809', '10.0.0.2:9809']
