//! A store, a backup, call records and an audit log from an earlier version open unchanged.
//! `fixtures/README.md` says what they hold.

use std::fs;
use std::io::{BufRead, BufReader, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

/// The stored call and registration lead here, so the address cannot be chosen freely.
const PEER: &str = "127.14.0.2:25070";
const TIMEOUT: Duration = Duration::from_secs(60);
const CALLS: &str = "state/records/calls-0000000000000000.jsonl";
const AUDIT: &str = "state/records/audit-0000000000000000.jsonl";
const STORE: [&str; 2] = ["state/format", "state/facts.redb"];

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/dfca26a").join(name)
}

fn json_lines(name: &str) -> Vec<Value> {
    fs::read_to_string(fixture(name)).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// A temporary folder with the configuration, and copies of these fixtures.
fn folder_with(names: &[&str]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for name in names.iter().chain(&["muster.toml"]) {
        let copy = folder.path().join(name);
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(fixture(name), copy).unwrap();
    }
    folder
}

fn muster(folder: &TempDir, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_muster"));
    command.current_dir(folder).args(arguments).args(["--config", "muster.toml"]);
    command
}

/// Runs a command that must succeed, and returns what it printed.
fn run(folder: &TempDir, arguments: &[&str]) -> String {
    let output = muster(folder, arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn uri(name: &str) -> String {
    format!("sip:{name}@mcptt.example.org")
}

/// `muster serve`, and the one SIP peer that it talks to.
struct Running {
    process: Child,
    sip: SocketAddr,
    api: String,
    peer: UdpSocket,
}

impl Running {
    fn start(folder: &TempDir) -> Running {
        // Tests take turns at the peer's address, even across processes.
        let deadline = Instant::now() + TIMEOUT;
        let peer = loop {
            match UdpSocket::bind(PEER) {
                Err(error) if error.kind() == ErrorKind::AddrInUse && Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(20));
                }
                bound => break bound.unwrap(),
            }
        };
        peer.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut process = muster(folder, &["serve"]).stderr(Stdio::piped()).spawn().unwrap();
        let log = BufReader::new(process.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
        let ready = log.inspect(|line| println!("{line}")).find(|line| line.contains("ready:")).expect("no start");
        let field = |start: &str| ready.split_once(start).unwrap().1.split('"').next().unwrap();
        Running { process, sip: field("listen=\"udp:").parse().unwrap(), api: field("console=\"").into(), peer }
    }

    fn text(&self, route: &str) -> String {
        let agent = ureq::Agent::config_builder().proxy(None).timeout_global(Some(TIMEOUT)).build().new_agent();
        agent.get(format!("{}/api/v1/{route}", self.api)).call().unwrap().body_mut().read_to_string().unwrap()
    }

    fn items(&self, route: &str) -> Vec<Value> {
        serde_json::from_str::<Value>(&self.text(route)).unwrap()["items"].as_array().unwrap().clone()
    }

    /// Some fields of each item of a list.
    fn table(&self, route: &str, fields: &[&str]) -> Value {
        self.items(route).iter().map(|item| fields.iter().map(|field| item[field].clone()).collect::<Value>()).collect()
    }

    fn send(&self, method: &str, from: &str, to: &str, headers: &str) {
        let (sender, target) = (uri(from), uri(to));
        let request = format!(
            "{method} {target} SIP/2.0\r\nVia: SIP/2.0/UDP {PEER};branch=z9hG4bK{from}\r\nMax-Forwards: 70\r\n\
             From: <{sender}>;tag=1\r\nTo: <{target}>\r\nCall-ID: {from}\r\nCSeq: 1 {method}\r\n\
             Contact: <sip:{PEER}>\r\nP-Asserted-Identity: <{sender}>\r\n{headers}Content-Length: 0\r\n\r\n"
        );
        self.peer.send_to(request.as_bytes(), self.sip).unwrap();
    }

    /// The next message to the peer that has all these parts.
    fn receive(&self, parts: &[&str]) -> String {
        let mut buffer = [0; 8192];
        loop {
            let length = self.peer.recv(&mut buffer).unwrap_or_else(|error| panic!("no {parts:?}: {error}"));
            let message = String::from_utf8_lossy(&buffer[..length]);
            if parts.iter().all(|part| message.contains(part)) {
                return message.into();
            }
        }
    }

    /// Checks what the store and its backup have in common.
    fn assert_has_every_record(&self) {
        let groups = json!([[uri("fire"), 3, "api"], [uri("police"), 2, "api"]]);
        assert_eq!(self.table("groups", &["id", "members", "source"]), groups);
        assert_eq!(self.table("profiles", &["id", "source"]), json!([[uri("alice"), "api"]]));
        let backup = json_lines("backup.jsonl");
        for (letter, route, name) in [("g", "groups", "fire"), ("g", "groups", "police"), ("p", "profiles", "alice")] {
            let line = backup.iter().find(|line| line["key"] == format!("{letter} {}", uri(name))).unwrap();
            assert_eq!(line["xml"], self.text(&format!("{route}/{}", uri(name))));
        }

        let affiliations = json!([
            [uri("dispatch"), [["urn:muster:operator", "2236-01-14T01:30:06.569Z"]]],
            [uri("engine"), [["urn:muster:operator", "2236-01-14T01:30:06.566Z"]]],
            [uri("medic"), [["radio", "2236-01-14T01:30:07.450Z"]]],
        ]);
        assert_eq!(self.table(&format!("groups/{}/affiliations", uri("fire")), &["user", "clients"]), affiliations);
        let police = self.table(&format!("groups/{}/affiliations", uri("police")), &["user"]);
        assert_eq!(police, json!([[uri("car-1")], [uri("car-2")]]));
        let emergency = json!([[uri("police"), "emergency", uri("car-1"), "2099-12-06T19:11:52.427Z"]]);
        assert_eq!(self.table("emergencies", &["group", "urgency", "raised_by", "tng2"]), emergency);

        // The registration: a request for the user goes on to the stored contact.
        self.send("MESSAGE", "bob", "alice", "");
        assert!(self.receive(&["Call-ID: bob"]).starts_with(&format!("MESSAGE sip:alice@{PEER} ")));

        // The sign-on: only a user who has one may fetch its affiliations.
        for (user, status) in [("engine", "SIP/2.0 404"), ("medic", "SIP/2.0 200")] {
            self.send("SUBSCRIBE", user, "participating", "Event: presence\r\nExpires: 0\r\n");
            assert_eq!(&self.receive(&[&format!("Call-ID: {user}"), "1 SUBSCRIBE"])[..status.len()], status);
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

#[test]
fn a_store_opens_with_every_record() {
    let folder = folder_with(&STORE);
    Running::start(&folder).assert_has_every_record();
}

#[test]
fn a_stored_call_is_resumed() {
    let folder = folder_with(&STORE);
    let server = Running::start(&folder);
    // The caller's leg gets a re-INVITE in its old dialog.
    server.receive(&[&format!("INVITE sip:radios@{PEER} "), &format!("To: <{}>;tag=1", uri("car-1"))]);
    let session = json!([["fdc783024418abeb66109f120", uri("police"), uri("car-1"), "emergency", 2]]);
    assert_eq!(server.table("sessions", &["id", "group", "caller", "urgency", "participant_count"]), session);
}

#[test]
fn a_store_gives_the_same_backup_as_before() {
    let folder = folder_with(&STORE);
    run(&folder, &["backup", "new.jsonl"]);
    let read = |path| fs::read_to_string(path).unwrap();
    assert_eq!(read(folder.path().join("new.jsonl")), read(fixture("backup.jsonl")));
}

#[test]
fn a_backup_is_restored_with_every_record() {
    let folder = folder_with(&["backup.jsonl"]);
    assert_eq!(run(&folder, &["restore", "backup.jsonl"]), "Restored 11 records.\n");
    Running::start(&folder).assert_has_every_record();
}

#[test]
fn call_records_and_the_audit_log_are_read_whole() {
    let folder = folder_with(&[CALLS, AUDIT]);
    let server = Running::start(&folder);
    for (route, file, count) in [("calls", CALLS, 2), ("audit", AUDIT, 9)] {
        let newest_first: Vec<_> = json_lines(file).into_iter().rev().collect();
        assert_eq!(newest_first.len(), count);
        assert_eq!(server.items(route), newest_first);
    }
    assert_eq!(server.table("calls?failed=true", &["caller", "status"]), json!([[uri("car-1"), 403]]));
}
