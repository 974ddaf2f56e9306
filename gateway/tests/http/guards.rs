use crate::*;

#[test]
fn a_foreign_origin_or_host_is_refused() {
    let site = Site::new();
    let ada = site.player("ada");
    for header in [
        ("origin", "https://evil.example"),
        ("origin", "null"),
        ("origin", "http://127.0.0.1:1"),
        ("host", "evil.example:7700"),
        ("host", "127.0.0.1.evil.example"),
    ] {
        ada.with("PUT /v1/objects/a", &[header], "x").is_problem(403, "forbidden");
    }
    assert_eq!(ada.get("/v1/objects/a").status, 404);
    for header in [("origin", &ada.0[..]), ("host", "localhost:1"), ("host", "[::1]:7700")] {
        assert_eq!(ada.with("PUT /v1/objects/a", &[header], "x").status, 200);
    }
}

#[test]
fn with_a_token_every_route_needs_it() {
    let site = Site::new();
    let ada = site.serve(site.world.node(), Some("sesame"), |gateway| gateway);
    for line in ["GET /v1/status", "PUT /v1/objects/a", "GET /metrics", "POST /nomad/storage/put"] {
        ada.send(line, "").is_problem(401, "unauthenticated");
        ada.with(line, &[("authorization", "Bearer sesam")], "").is_problem(401, "unauthenticated");
    }
    assert_eq!(ada.with("GET /v1/status", &[("authorization", "bearer sesame")], "").status, 200);
}

#[test]
fn a_gateway_whose_node_is_yet_to_come_says_so_and_then_serves() {
    let site = Site::new();
    let gateway = site.runtime.block_on(Gateway::bind("127.0.0.1:0", None)).unwrap();
    let (client, (arrive, arrival)) = (Client(gateway.url()), tokio::sync::oneshot::channel());
    let (serve, serving) = tokio::sync::oneshot::channel();
    site.runtime.spawn(async move {
        let node = gateway.unavailable_until("no leader yet", arrival).await.unwrap();
        serve.send(()).unwrap();
        gateway.serve(node, std::future::pending()).await;
    });
    client.get("/healthz").is_problem(503, "unavailable");
    arrive.send(site.runtime.block_on(site.world.node().join()).unwrap()).unwrap();
    serving.blocking_recv().unwrap();
    assert_eq!(client.get("/healthz").status, 200);
}
