# Nomad's routes. Run against `amphora dev` with:
#   artillery run --target http://127.0.0.1:7700 loadtest/artillery/nomad.yml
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

before:
  flow:
    - post: { url: "/nomad/config/storage?storageMode=FAST" }
    - post: { url: "/nomad/config/retrieval?retrievalMode=PARALLEL" }

scenarios:
  - name: both tiers
    flow:
      - post:
          name: put
          url: /nomad/storage/put
          json: &object { id: "{{ $uuid }}", creationTime: "1620000000", ttl: 60, value: "{{ $randomString(1368) }}" }
          expect: [statusCode: 201]
      - post: { name: duplicate put, url: /nomad/storage/put, json: *object, expect: [statusCode: 409] }
      - post: { name: update, url: /nomad/storage/update, json: *object, expect: [statusCode: 200] }
      - get: { name: get, url: "/nomad/storage/get/{{ $uuid }}", expect: [statusCode: 200, hasProperty: value] }
      - delete: { name: delete, url: "/nomad/storage/delete/{{ $uuid }}", expect: [statusCode: 200] }
      - get: { name: get of nothing, url: "/nomad/storage/get/{{ $uuid }}", expect: [statusCode: 404] }

  - name: the group alone
    flow:
      - post: { name: group fast put, url: /nomad/group-storage/fast-put, json: *object, expect: [statusCode: 200] }
      - post: { name: group safe put, url: /nomad/group-storage/safe-put, json: *object, expect: [statusCode: 200] }
      - loop:
          - get: { name: group get, url: "/nomad/group-storage/{{ $loopElement }}-get/{{ $uuid }}", expect: [statusCode: 200] }
        over: [fast, parallel, safe]

  - name: the overlay alone
    flow:
      - post: { name: overlay put, url: /nomad/overlay-storage/put, json: *object, expect: [statusCode: 200] }
      - get: { name: overlay get, url: "/nomad/overlay-storage/get/{{ $uuid }}", expect: [statusCode: 200] }
