//! Settings of the host that would cost a busy server packets. tuning/host.md gives the reasons.

use std::ops::RangeInclusive;

use crate::runtime::RuntimeSettings;

/// The backlog that the server passes to `listen`.
const ACCEPT_QUEUE: u64 = 4096;
/// The least input queue that holds a burst of responses to many calls' invitations. It is Linux's default.
const DEVICE_QUEUE: u64 = 1000;

/// `read` gives a file's text. A setting that cannot be read, as in some containers, is passed over.
pub fn warnings(settings: &RuntimeSettings, read: impl Fn(&str) -> Option<String>) -> Vec<String> {
    let sysctl = |name: &str| read(&format!("/proc/sys/{}", name.replace('.', "/")));
    let number = |name: &str| sysctl(name)?.trim().parse::<u64>().ok();
    let listens = |reliable| settings.listen.iter().any(|(transport, _)| transport.is_reliable() == reliable);
    let buffer = settings.socket_buffer as u64;
    let minimums = [
        ("net.core.rmem_max", buffer, listens(false), "it caps sip.socket_buffer, and a burst of datagrams is dropped"),
        (
            "net.core.wmem_max",
            buffer,
            listens(false),
            "it caps sip.socket_buffer, and a large group's invitations are dropped",
        ),
        ("net.core.netdev_max_backlog", DEVICE_QUEUE, true, "packets are dropped before they reach a socket"),
        ("net.core.somaxconn", ACCEPT_QUEUE, listens(true), "clients that connect all at once are turned away"),
    ];
    let mut warnings = Vec::new();
    for (name, least, applies, harm) in minimums {
        if let Some(value) = number(name).filter(|&value| applies && value < least) {
            warnings.push(format!("{name} is {value}, so {harm}; set it to {least} or more"));
        }
    }

    let tracked = number("net.netfilter.nf_conntrack_count").zip(number("net.netfilter.nf_conntrack_max"));
    if let Some((count, most)) = tracked.filter(|&(count, most)| count > most / 2) {
        warnings.push(format!(
            "connection tracking holds {count} of {most} flows, and drops new ones when full; raise net.netfilter.nf_conntrack_max"
        ));
    }

    let ephemeral = sysctl("net.ipv4.ip_local_port_range").and_then(|text| port_range(&text));
    let reserved = sysctl("net.ipv4.ip_local_reserved_ports").unwrap_or_default();
    let reserved: Vec<_> = reserved.split(',').filter_map(port_range).collect();
    let is_exposed = |port| {
        ephemeral.as_ref().is_some_and(|range| range.contains(&port))
            && !reserved.iter().any(|range| range.contains(&port))
    };
    let media = settings.media.as_ref().and_then(|media| media.ports.clone());
    if let Some(ports) = media.filter(|ports| ports.clone().any(is_exposed)) {
        warnings.push(format!(
            "other programs may be given ports of media.ports; add {}-{} to net.ipv4.ip_local_reserved_ports",
            ports.start(),
            ports.end()
        ));
    }

    if read("/sys/kernel/mm/transparent_hugepage/enabled").is_some_and(|modes| modes.contains("[always]")) {
        warnings
            .push("transparent huge pages are always on, and clearing one stalls a shard; set them to madvise".into());
    }
    warnings
}

/// Parses one port, or a range given by its first and last port.
fn port_range(text: &str) -> Option<RangeInclusive<u16>> {
    let mut ports = text.split(['-', ' ', '\t', '\n']).filter_map(|port| port.parse().ok());
    let first = ports.next()?;
    Some(first..=ports.next().unwrap_or(first))
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    const SOUND: [(&str, &str); 9] = [
        ("rmem_max", "8388608\n"),
        ("wmem_max", "8388608\n"),
        ("netdev_max_backlog", "1000\n"),
        ("somaxconn", "4096\n"),
        ("nf_conntrack_count", "100\n"),
        ("nf_conntrack_max", "65536\n"),
        ("ip_local_port_range", "32768\t60999\n"),
        ("ip_local_reserved_ports", "\n"),
        ("enabled", "always [madvise] never\n"),
    ];

    fn warnings(sip: &str, changes: &[(&str, &str)]) -> Vec<String> {
        let config =
            Config::from_memory(&[("muster.toml", &format!("[mcptt]\ndomain = 'a.example'\n[sip]\n{sip}"))]).unwrap();
        let read = |path: &str| {
            changes.iter().chain(&SOUND).find(|(name, _)| path.ends_with(name)).map(|(_, text)| text.to_string())
        };
        super::warnings(&config.runtime, read)
    }

    #[test]
    fn each_harmful_setting_gets_one_warning() {
        assert_eq!(warnings("", &[]), [""; 0]);
        for (change, expected) in [
            (("rmem_max", "212992\n"), "net.core.rmem_max is 212992"),
            (("wmem_max", "8388607\n"), "set it to 8388608 or more"),
            (("netdev_max_backlog", "300\n"), "net.core.netdev_max_backlog is 300"),
            (("somaxconn", "128\n"), "net.core.somaxconn is 128"),
            (("nf_conntrack_count", "60000\n"), "60000 of 65536"),
            (("ip_local_port_range", "1024\t65535\n"), "add 20000-20999 to"),
            (("enabled", "[always] madvise never\n"), "huge pages"),
        ] {
            let found = warnings("", &[change]);
            assert!(matches!(&found[..], [warning] if warning.contains(expected)), "{found:?}");
        }
    }

    #[test]
    fn a_setting_that_does_not_touch_this_server_gets_none() {
        let wide = ("ip_local_port_range", "1024\t65535\n");
        assert_eq!(warnings("", &[wide, ("ip_local_reserved_ports", "5060,20000-20999\n")]), [""; 0]);
        assert_eq!(warnings("listen = 'udp:127.0.0.1'", &[("somaxconn", "128\n")]), [""; 0]);
        assert_eq!(warnings("socket_buffer = 200000", &[("rmem_max", "212992\n")]), [""; 0]);
    }
}
