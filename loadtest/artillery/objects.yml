# Amphora's own routes. Run against `amphora dev` with:
#   artillery run --target http://127.0.0.1:7700 loadtest/artillery/objects.yml
config:
  phases:
    - { name: players, duration: 20, arrivalRate: 20 }
  plugins:
    expect: {}
    ensure: {}
    metrics-by-endpoint: { useOnlyRequestNames: true }
  ensure:
    conditions:
      - expression: vusers.failed == 0 and vusers.completed > 0

scenarios:
  - name: play
    weight: 3
    flow:
      - put:
          name: fast write
          url: "/v1/objects/artillery/{{ $uuid }}?ttl=60&at={{ $randomNumber(100, 900) }},500"
          body: "{{ $randomString(1024) }}"
          capture: { json: "$.version", as: version }
          expect: [statusCode: 200]
      - loop:
          - get:
              name: read
              url: "/v1/objects/artillery/{{ $uuid }}?mode={{ $loopElement }}"
              capture: { header: etag, as: etag }
              expect: [statusCode: 200, equals: ["{{ etag }}", '"{{ version }}"']]
        over: [fast, parallel, safe]
      - get:
          name: area query
          url: "/v1/objects?prefix=/artillery&near=500,500&radius=20"
          expect: [statusCode: 200, hasProperty: objects]
      - delete:
          name: safe delete
          url: "/v1/objects/artillery/{{ $uuid }}?mode=safe"
          expect: [statusCode: 204]
      - get:
          name: read of nothing
          url: "/v1/objects/artillery/{{ $uuid }}"
          expect: [statusCode: 404]

  - name: pick up an item
    weight: 1
    flow:
      - put:
          name: guarded create
          url: "/v1/objects/guarded/artillery/ground/{{ $uuid }}?ttl=60"
          headers: { If-None-Match: "*" }
          body: sword
          capture: { json: "$.version", as: version }
          expect: [statusCode: 200]
      - post:
          name: transaction
          url: /v1/transactions
          json: &take
            writes:
              - { name: "/guarded/artillery/ground/{{ $uuid }}", delete: true, if_version: "{{ version }}" }
              - { name: "/guarded/artillery/bag/{{ $uuid }}", value: c3dvcmQ=, if_absent: true, ttl: 60 }
          expect: [statusCode: 200]
      - post:
          name: lost race
          url: /v1/transactions
          json: *take
          expect: [statusCode: 412]
