//! The node's connection, as its player sets and sees it.

use crate::*;

#[test]
fn a_budget_and_metering_are_set_apart_and_a_refused_change_changes_nothing() {
    let site = Site::new();
    let ada = site.player("ada");
    let set = |body: Value| ada.with("PATCH /v1/uplink", &[("content-type", "application/json")], body.to_string());
    let shown = || ["upload_budget", "metered"].map(|field| ada.get("/v1/status").json()[field].clone());
    assert_eq!(shown(), [json!(null), json!(false)]);
    assert_eq!([json!({"upload_budget": 60_000}), json!({"metered": true})].map(|body| set(body).status), [204; 2]);
    for refused in [json!({"upload_budget": 60, "metered": false}), json!({"upload_budget": -1}), json!({"budget": 1})]
    {
        set(refused).is_problem(400, "bad_request");
    }
    assert_eq!(shown(), [json!(60_000), json!(true)]);
    assert_eq!(set(json!({"upload_budget": null})).status, 204);
    assert_eq!(shown(), [json!(null), json!(true)]);
}

#[test]
fn bytes_are_counted_by_purpose() {
    let site = Site::new();
    let ada = site.player("ada");
    assert_eq!(ada.send("PUT /v1/objects/map?mode=safe", vec![7; 500_000]).status, 200);
    let metrics = String::from_utf8(ada.get("/metrics").body).unwrap();
    let sent = |purpose: &str| {
        let series = format!("amphora_traffic_bytes_total{{purpose=\"{purpose}\",direction=\"sent\"}} ");
        metrics.lines().find_map(|line| line.strip_prefix(&series)).unwrap().parse::<u64>().unwrap()
    };
    assert!((500_000..600_000).contains(&sent("large")) && (1..100_000).contains(&sent("play")), "{metrics}");
    assert!(ada.get("/v1/status").json()["bytes_per_second"]["large"]["sent"].is_u64());
}

#[test]
fn a_watch_takes_a_rate_above_zero() {
    let site = Site::new();
    let ada = site.player("ada");
    assert_eq!(ada.open("GET /v1/watch?prefix=/a&rate=0.5", &[], b"").status(), 200);
    for rate in ["0", "-2", "often", "NaN"] {
        ada.get(&format!("/v1/watch?prefix=/a&rate={rate}")).is_problem(400, "bad_request");
    }
}
