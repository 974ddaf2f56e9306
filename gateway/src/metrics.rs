//! `/metrics`, from the node's own counts.

use std::fmt;

use amphora::{Flow, Node};
use axum::http::header;
use axum::response::IntoResponse;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet, text};
use prometheus_client::metrics::MetricType;
use prometheus_client::registry::Registry;

use crate::context::State;

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
struct Counts(Node);

fn label(name: &'static str, value: &str) -> Labels {
    vec![(name, value.into())]
}

fn family(
    encoder: &mut DescriptorEncoder<'_>,
    (name, help, kind): (&str, &str, MetricType),
    samples: impl IntoIterator<Item = (Labels, u64)>,
) -> fmt::Result {
    let mut family = encoder.encode_descriptor(name, help, None, kind)?;
    for (labels, value) in samples {
        let write = |sample: &mut prometheus_client::encoding::MetricEncoder<'_>| match kind {
            MetricType::Counter => sample.encode_counter::<NoLabelSet, _, u64>(&value, None),
            _ => sample.encode_gauge(&(value as i64)),
        };
        if labels.is_empty() { write(&mut family) } else { write(&mut family.encode_family(&labels)?) }?;
    }
    Ok(())
}

impl Collector for Counts {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        use MetricType::{Counter, Gauge, Histogram};
        let (stats, status, encoder) = (self.0.stats(), self.0.status(), &mut encoder);
        let labels = |kind: &amphora::CallKind| {
            [
                label("call", kind.call),
                label("mode", kind.mode),
                label("tier", kind.tier),
                label("outcome", kind.outcome),
            ]
            .concat()
        };
        family(
            encoder,
            ("calls", "The game's calls.", Counter),
            stats.calls.iter().map(|(kind, latencies)| (labels(kind), latencies.count)),
        )?;
        let mut durations =
            encoder.encode_descriptor("call_duration_seconds", "How long they took.", None, Histogram)?;
        for (kind, latencies) in &stats.calls {
            let mut buckets: Vec<_> = latencies.buckets().map(|(bound, count)| (bound.as_secs_f64(), count)).collect();
            buckets.push((f64::INFINITY, latencies.count - buckets.iter().map(|(_, count)| count).sum::<u64>()));
            durations.encode_family(&labels(kind))?.encode_histogram::<NoLabelSet>(
                latencies.total.as_secs_f64(),
                latencies.count,
                &buckets,
                None,
            )?;
        }
        let copies = [("group", stats.group_copies), ("overlay", stats.overlay_copies), ("segments", stats.segments)];
        family(
            encoder,
            ("copies", "Copies held, markers included.", Gauge),
            copies.map(|(tier, count)| (label("tier", tier), count)),
        )?;
        let bytes = [("sent", stats.bytes_sent), ("received", stats.bytes_received)];
        family(
            encoder,
            ("network_bytes", "Bytes in streams to and from other nodes.", Counter),
            bytes.map(|(way, bytes)| (label("direction", way), bytes)),
        )?;
        let by_purpose = |figures: fn(&Flow) -> [u64; 2]| {
            stats.traffic.iter().flat_map(move |(purpose, flow)| {
                let labels = |way| [label("purpose", purpose.as_str()), label("direction", way)].concat();
                [labels("sent"), labels("received")].into_iter().zip(figures(flow))
            })
        };
        family(
            encoder,
            ("traffic_bytes", "Bytes that have crossed the connection, with an estimate of their headers.", Counter),
            by_purpose(|flow| [flow.sent, flow.received]),
        )?;
        family(
            encoder,
            ("traffic_bytes_per_second", "The same in a second, over the last three.", Gauge),
            by_purpose(|flow| [flow.sent_per_second, flow.received_per_second]),
        )?;
        family(
            encoder,
            ("forged_records", "Forged records passed over.", Counter),
            stats.forged.iter().map(|(player, count)| (label("sender", player), *count)),
        )?;
        let plain = [
            (("repaired_copies", "Copies that repair or a hand-over brought to this node.", Counter), stats.repaired),
            (("migrations", "Times that this node changed group.", Counter), stats.migrations),
            (("cache_hits", "Segments found in the content store.", Counter), stats.cache_hits),
            (("stored_bytes", "Bytes held, as they count against the space offered.", Gauge), stats.stored_bytes),
            (
                ("downloaded_for_others_bytes", "What counts against the download limit: the last hour's.", Gauge),
                stats.downloaded_for_others,
            ),
            (("connections", "Nodes that this one is connected to.", Gauge), stats.connections as u64),
            (("group_members", "Members of this node's group.", Gauge), status.members as u64),
            (("population", "Nodes in the world.", Gauge), status.population as u64),
            (
                ("upload_budget_bytes", "The most that it sends in a second; 0 for no limit.", Gauge),
                status.upload_budget.unwrap_or(0).min(i64::MAX as u64),
            ),
            (("metered", "1 if this node holds nothing for others.", Gauge), status.metered.into()),
            (("connected", "1 unless this node is cut off.", Gauge), status.connected.into()),
            (("directory_up", "1 if the directory has lately been heard from.", Gauge), status.directory_up.into()),
        ];
        plain.into_iter().try_for_each(|(descriptor, value)| family(encoder, descriptor, [(Vec::new(), value)]))
    }
}

/// The node's metrics, for Prometheus.
#[utoipa::path(get, path = "/metrics", tag = "node", responses((status = 200, description = "OpenMetrics text.", content_type = "application/openmetrics-text")))]
pub(crate) async fn metrics(context: State) -> impl IntoResponse {
    let (mut registry, mut body) = (Registry::with_prefix("amphora"), String::new());
    registry.register_collector(Box::new(Counts(context.node.clone())));
    // Writing to a string cannot fail.
    let _ = text::encode(&mut body, &registry);
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], body)
}
