apiVersion: 1
datasources:
  - name: softsense
    uid: softsense
    type: influxdb
    access: proxy
    url: http://influxdb:8086
    isDefault: true
    database: softsense
    jsonData:
      dbName: softsense
      httpMode: GET
      timeInterval: 1s
      httpHeaderName1: Authorization
    secureJsonData:
      httpHeaderValue1: Token $SOFTSENSE_INFLUX_TOKEN
