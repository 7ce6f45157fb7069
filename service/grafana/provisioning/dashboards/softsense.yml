apiVersion: 1
providers:
  - name: softsense
    type: file
    options:
      path: /etc/softsense/dashboards
