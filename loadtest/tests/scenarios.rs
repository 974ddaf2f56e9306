//! Short runs of the scenarios, and proof that their checks can fail.
#![allow(clippy::unwrap_used)]

use amphora_loadtest::{Options, Scenario, measure};

/// Scenarios offer load at a fixed rate, and unoptimised, each needs most of a core to serve it in time.
static CORES: tokio::sync::Semaphore = tokio::sync::Semaphore::const_new(2);

/// What broke in a short run.
async fn broken(scenario: Scenario, plant: bool) -> Vec<String> {
    let (_core, mut options) = (CORES.acquire().await.unwrap(), Options::new(scenario));
    options.seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("SEED={}", options.seed);
    (options.nodes, options.seconds, options.plant, options.group_size) =
        (Some(7), Some(if plant { 2 } else { 7 }), plant, vec![4]);
    measure(&options).await.unwrap().runs.into_iter().flat_map(|run| run.broken).collect()
}

#[tokio::test]
async fn chaos_loses_nothing() {
    assert_eq!(broken(Scenario::Chaos, false).await, [""; 0]);
}

#[tokio::test]
async fn chaos_catches_a_lost_write_of_each_kind() {
    let broken = broken(Scenario::Chaos, true).await;
    for name in ["/load/0", "/load/1", "/load/2", "/guarded/load/0", "/last-word"] {
        let caught = |broken: &String| broken.contains(&format!("write of {name} ")) && broken.contains("is lost");
        assert!(broken.iter().any(caught), "{name}: {broken:#?}");
    }
}

#[tokio::test]
async fn trade_duplicates_nothing() {
    assert_eq!(broken(Scenario::Trade, false).await, [""; 0]);
}

#[tokio::test]
async fn trade_catches_a_duplicated_item_by_both_checks() {
    let broken = broken(Scenario::Trade, true).await.join("\n");
    assert!(broken.contains("item 0 exists 2 times") && broken.contains("item 0 is not linearizable"), "{broken}");
}

#[tokio::test]
async fn the_report_is_one_page_with_its_charts_and_faults() {
    let (mut options, folder) = (Options::new(Scenario::Churn), tempfile::tempdir().unwrap());
    (options.nodes, options.seconds, options.group_size, options.report) =
        (Some(8), Some(6), vec![4], Some(folder.path().join("report.html")));
    let _core = CORES.acquire().await.unwrap();
    amphora_loadtest::run(options).await.unwrap();
    let page = std::fs::read_to_string(folder.path().join("report.html")).unwrap();
    assert!(
        ["Latency over time", "Latency by percentile", "<polygon", "class=\"fault\""]
            .iter()
            .all(|part| page.contains(part))
    );
    assert!(["<script", "src=", "href=", "NaN"].iter().all(|part| !page.contains(part)));
}

#[tokio::test]
async fn play_reads_what_was_written_and_its_views_are_right() {
    assert_eq!(broken(Scenario::Play, false).await, [""; 0]);
}
