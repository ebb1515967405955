//! This node's figures in Prometheus's text format. No label takes a value from the wire.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, prometheus_text};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::info::Info;
use prometheus_client::registry::Registry;

use super::live::ListEmergencies;
use super::query::NodeQuery;
use super::stats::{self, Reading};
use super::{Admin, log};
use crate::base::Counter;
use crate::cluster::{ClusterView, NodeState};

pub use prometheus_text::CONTENT_TYPE;

impl Admin {
    pub(super) fn metrics(&self) -> Result<String, fmt::Error> {
        let mut registry = Registry::with_prefix("muster");
        registry.register("build", "The running version", Info::new([("version", env!("CARGO_PKG_VERSION"))]));
        let set_up_times = self.stats.set_up_times.clone();
        registry.register("call_setup_seconds", "Time from a caller's INVITE to its 200", set_up_times);
        let ((calls_fail, calls_lost), (audit_fails, audit_lost)) = (self.calls.health(), self.audit.health());
        let (records_fail, records_lost, directory) =
            (calls_fail || audit_fails, calls_lost + audit_lost, self.directory());
        let emergencies = ListEmergencies.answer(self).len() as u64;
        let gauges = [
            (stats::IN_EMERGENCY, "Groups in emergency or imminent peril, or with an alert", emergencies),
            ("uptime_seconds", "Time since the server started", self.started.elapsed().as_secs()),
            ("groups", "Groups in force", directory.groups().len() as u64),
            ("profiles", "User profiles in force", directory.profiles().len() as u64),
            ("ready", "1 while new calls are taken", self.is_ready().into()),
            ("reload_failed", "1 if the last reload was refused", self.reload_failed.load(Relaxed).into()),
            ("records_failing", "1 while call records or the audit log cannot be written", records_fail.into()),
        ];
        let cluster = self.node.cluster.as_ref().map(|cluster| cluster_gauges(&cluster.view()));
        let lag = ConstGauge::new(self.node.store.lag().as_secs_f64());
        registry.register("store_lag_seconds", "How far the store is behind the shards", lag);
        for (name, help, value) in gauges.into_iter().chain(cluster.into_iter().flatten()) {
            registry.register(name, help, ConstGauge::new(value as i64));
        }
        let counters = [
            ("records_lost", "Call records and audit entries that the disk refused for too long", records_lost),
            ("log_lines_suppressed", "Log lines left out for their rate or for a full queue", log::suppressed()),
        ];
        for (name, help, value) in counters {
            registry.register(name, help, ConstCounter::new(value));
        }
        registry.register_collector(Box::new(ShardFigures(stats::read(&self.node.shards))));
        let mut text = String::new();
        prometheus_text::encode(&mut text, &registry).map(|()| text)
    }
}

fn cluster_gauges(view: &ClusterView) -> [(&'static str, &'static str, u64); 5] {
    let own = view.members.iter().find(|member| member.name == view.node);
    let up = view.members.iter().filter(|member| member.state == NodeState::Up && member.linked);
    [
        ("cluster_acting", "1 while this node acts for its slots", view.acting.into()),
        ("cluster_etcd_reachable", "1 while this node holds its lease", view.etcd_reachable.into()),
        ("cluster_nodes", "Nodes that are up and linked to this one, itself included", up.count() as u64),
        ("cluster_slots", "Slots that this node has", own.map_or(0, |own| own.slots as u64)),
        ("cluster_vacant_slots", "Slots that no node has", view.vacant_slots as u64),
    ]
}

#[derive(Debug)]
struct ShardFigures(Vec<Reading>);

impl Collector for ShardFigures {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let (counters, gauges) = stats::total(&self.0);
        for (name, help, value) in gauges.iter() {
            ConstGauge::new(value as i64).encode(encoder.encode_descriptor(name, help, None, MetricType::Gauge)?)?;
        }
        for (counter, value) in counters.iter() {
            let metric = encoder.encode_descriptor(counter.name(), counter.help(), None, MetricType::Counter)?;
            ConstCounter::new(value).encode(metric)?;
        }
        self.by_shard(&mut encoder, "shard_cpu_seconds", "CPU time of each shard.", |shard| shard.cpu.as_secs_f64())?;
        let received = |shard: &Reading| shard.counters[Counter::MessagesReceived] as f64;
        self.by_shard(&mut encoder, "shard_messages", "SIP messages that each shard read from the network.", received)
    }
}

impl ShardFigures {
    fn by_shard(
        &self,
        encoder: &mut DescriptorEncoder<'_>,
        name: &str,
        help: &str,
        value: fn(&Reading) -> f64,
    ) -> fmt::Result {
        let mut family = encoder.encode_descriptor(name, help, None, MetricType::Counter)?;
        (0u32..).zip(&self.0).try_for_each(|(index, shard)| {
            ConstCounter::new(value(shard)).encode(family.encode_family(&[("shard", index)])?)
        })
    }
}
