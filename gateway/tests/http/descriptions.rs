//! What the gateway says of itself.

use crate::*;

#[test]
fn the_openapi_description_matches_its_snapshot_and_every_route_in_it_is_served() {
    let site = Site::new();
    let ada = site.player("ada");
    let description = ada.get("/openapi.json").json();
    let text = format!("{description:#}\n");
    if std::env::var_os("BLESS").is_some() {
        std::fs::write("openapi.json", &text).unwrap();
    }
    assert!(
        std::fs::read_to_string("openapi.json").unwrap() == text,
        "the API has changed; if it only grew, run this test with BLESS=1"
    );
    for (path, operations) in description["paths"].as_object().unwrap().iter().filter(|(path, _)| *path != "/v1/watch")
    {
        for method in operations.as_object().unwrap().keys() {
            let answer = ada.send(&format!("{} {}", method.to_uppercase(), path.replace(['{', '}'], "")), "");
            assert!(
                answer.status != 405 && !String::from_utf8_lossy(&answer.body).contains("no such route"),
                "{method} {path}"
            );
        }
    }
}

#[test]
fn metrics_count_calls_by_mode_and_tier_and_escape_a_forger_s_name() {
    let site = Site::new();
    let (ada, liar) =
        (site.player("ada"), site.serve(site.world.node().player("a\"b\\"), None, |gateway| gateway.testing(true)));
    liar.send("POST /nomad/config/groups/testing/malicious-peer?enabled=true", "");
    ada.send("PUT /v1/objects/a?mode=safe", "x");
    assert_eq!((&ada.get("/v1/objects/a?mode=safe").body[..], ada.get("/v1/objects/b").status), (&b"x"[..], 404));
    let metrics = String::from_utf8(ada.get("/metrics").body).unwrap();
    let lines = [
        r#"amphora_calls_total{call="put",mode="safe",tier="both",outcome="ok"} 1"#,
        r#"amphora_call_duration_seconds_bucket{le="+Inf",call="get",mode="fast",tier="both",outcome="not_found"} 1"#,
        r#"amphora_copies{tier="overlay"} 1"#,
        r#"amphora_forged_records_total{sender="a\"b\\"} 1"#,
        "amphora_migrations_total 0",
    ];
    assert!(lines.iter().all(|line| metrics.lines().any(|other| other == *line)), "{metrics}");
}
