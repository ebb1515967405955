//! The configuration and its documents.

use std::fs::{self, File};

use muster::Config;
use muster::internal::config::engine_settings;

use crate::memory::usage_of;
use crate::support::*;

const MCPTT: &str = "[mcptt]\ndomain = 'a.example'\n";

fn fault(files: &[(&str, &str)]) -> Option<String> {
    engine_settings(files).err().map(|error| error.to_string())
}

#[test]
fn shards_and_listeners() {
    let shards = |count: u16| format!("sip.shards = {count}");
    let listeners = |count: u16| {
        format!(
            "sip.listen = {:?}",
            (0..count).map(|index| format!("udp:127.0.0.1:{}", 5060 + index)).collect::<Vec<_>>()
        )
    };
    for (limit, toml) in [(255, &shards as &dyn Fn(u16) -> String), (32, &listeners)] {
        assert_eq!(fault(&[("muster.toml", &toml(limit))]), None);
        assert!(fault(&[("muster.toml", &toml(limit + 1))]).unwrap().contains(&limit.to_string()));
    }
}

#[test]
fn the_members_of_a_group() {
    let entries: String = (0..50_001).map(|index| format!("<entry uri='sip:{index}@a'/>")).collect();
    let document = Group::of(&[]).xml().replace("<list>", &format!("<list>{entries}"));
    let fault = fault(&[("muster.toml", MCPTT), ("groups/a.xml", &document)]).unwrap();
    assert!(fault.contains("50000") || fault.contains("50,000"), "{fault}");
}

#[test]
fn a_file_that_is_too_large_is_refused_unread() {
    for (name, mebibytes) in [("groups/a.xml", 32), ("muster.toml", 1024)] {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("groups")).unwrap();
        fs::write(folder.path().join("muster.toml"), MCPTT).unwrap();
        File::create(folder.path().join(name)).unwrap().set_len((mebibytes << 20) + 1).unwrap();
        let usage = usage_of(|| {
            let fault = Config::load(folder.path().join("muster.toml")).err().unwrap().to_string();
            assert!(fault.contains(&format!("larger than {mebibytes} MiB")), "{fault}");
        });
        assert!(usage.peak < 4 << 20, "{}", usage.peak);
    }
}

#[test]
fn the_depth_of_folders() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("muster.toml"), MCPTT).unwrap();
    for (depth, is_read) in [(8, true), (9, false)] {
        fs::create_dir_all(folder.path().join("groups").join("a/".repeat(depth))).unwrap();
        assert_eq!(Config::load(folder.path().join("muster.toml")).is_ok(), is_read);
    }
}
