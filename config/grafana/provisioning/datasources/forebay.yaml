# Leave this file out if Grafana has your Prometheus already: the dashboards let you choose one.
apiVersion: 1
datasources:
  - name: Forebay
    uid: forebay
    type: prometheus
    access: proxy
    url: http://localhost:9090
    jsonData:
      # Must match scrape_interval, since Grafana takes the span of its rates from it.
      timeInterval: 15s
