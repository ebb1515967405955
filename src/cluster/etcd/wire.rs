//! etcd's requests and replies as its JSON gateway has them: bytes in base 64, and 64-bit numbers as strings.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::Error;
use serde::{Deserialize, Deserializer};
use serde_json::{Value, json};

/// etcd's counter of changes, over all keys.
pub type Revision = i64;

/// Operations at one level of a transaction. etcd allows 128 in all along the path to any nested transaction.
const NESTED: usize = 60;

pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    STANDARD.encode(bytes)
}

/// The first key after all that begin with `prefix`, which ends in ASCII.
pub fn end_of(prefix: &str) -> Vec<u8> {
    let mut end = prefix.as_bytes().to_vec();
    end.last_mut().into_iter().for_each(|last| *last += 1);
    end
}

/// A condition of a transaction.
pub struct Compare(Value);

impl Compare {
    pub fn absent(key: &str) -> Compare {
        Compare(json!({"key": encode(key), "target": "VERSION", "result": "EQUAL", "version": 0}))
    }

    /// No key that begins with `prefix` has been written after `revision`.
    pub fn none_put_since(prefix: &str, revision: Revision) -> Compare {
        let Compare(mut condition) = Compare::not_put_since(prefix, revision);
        condition["range_end"] = encode(end_of(prefix)).into();
        Compare(condition)
    }

    pub fn not_put_since(key: &str, revision: Revision) -> Compare {
        Compare(
            json!({"key": encode(key), "target": "MOD", "result": "LESS", "mod_revision": (revision + 1).to_string()}),
        )
    }

    /// The key exists, and its value sorts strictly between these.
    pub fn between(key: &str, low: &[u8], high: &[u8]) -> [Compare; 2] {
        [("GREATER", low), ("LESS", high)].map(|(result, bound)| {
            Compare(json!({"key": encode(key), "target": "VALUE", "result": result, "value": encode(bound)}))
        })
    }
}

pub struct TxnOp(Value);

impl TxnOp {
    pub fn get(key: &str) -> TxnOp {
        TxnOp(json!({"request_range": {"key": encode(key)}}))
    }

    pub fn get_all(prefix: &str) -> TxnOp {
        TxnOp(json!({"request_range": {"key": encode(prefix), "range_end": encode(end_of(prefix))}}))
    }

    pub fn put(key: &str, value: impl AsRef<[u8]>) -> TxnOp {
        TxnOp(json!({"request_put": {"key": encode(key), "value": encode(value)}}))
    }

    /// An empty key that lasts as long as the lease.
    pub fn put_leased(key: &str, lease: i64) -> TxnOp {
        TxnOp(json!({"request_put": {"key": encode(key), "lease": lease.to_string()}}))
    }

    /// Gives a key a new revision and leaves its value.
    pub fn touch(key: &str) -> TxnOp {
        TxnOp(json!({"request_put": {"key": encode(key), "ignore_value": true}}))
    }

    pub fn delete(key: &str) -> TxnOp {
        TxnOp(json!({"request_delete_range": {"key": encode(key)}}))
    }

    pub fn delete_between(from: &[u8], before: &[u8]) -> TxnOp {
        TxnOp(json!({"request_delete_range": {"key": encode(from), "range_end": encode(before)}}))
    }

    pub fn nested(conditions: Vec<Compare>, ops: Vec<TxnOp>) -> TxnOp {
        TxnOp(Value::from_iter([("request_txn", transaction(conditions, ops))]))
    }
}

/// Up to [`super::MAX_OPS`] operations fit, by nesting.
pub fn transaction(conditions: Vec<Compare>, mut ops: Vec<TxnOp>) -> Value {
    if ops.len() > NESTED {
        let mut rest = ops.into_iter().peekable();
        let next = || rest.peek().is_some().then(|| TxnOp::nested(Vec::new(), rest.by_ref().take(NESTED).collect()));
        ops = std::iter::from_fn(next).collect();
    }
    let (compare, success) = (conditions.into_iter().map(|Compare(it)| it), ops.into_iter().map(|TxnOp(it)| it));
    Value::from_iter([("compare", Value::from_iter(compare)), ("success", Value::from_iter(success))])
}

fn number<'de, D: Deserializer<'de>>(from: D) -> Result<i64, D::Error> {
    String::deserialize(from)?.parse().map_err(D::Error::custom)
}

fn bytes<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<u8>, D::Error> {
    STANDARD.decode(String::deserialize(from)?).map_err(D::Error::custom)
}

fn text<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    Ok(String::from_utf8_lossy(&bytes(from)?).into_owned())
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct KeyValue {
    #[serde(deserialize_with = "text")]
    pub key: String,
    #[serde(deserialize_with = "bytes")]
    pub value: Vec<u8>,
    #[serde(deserialize_with = "number", rename = "mod_revision")]
    pub revision: Revision,
    #[serde(deserialize_with = "number")]
    pub lease: i64,
}

#[derive(Deserialize)]
pub struct WatchEvent {
    /// Absent for a put.
    #[serde(rename = "type")]
    kind: Option<String>,
    #[serde(rename = "kv")]
    pub entry: KeyValue,
}

impl WatchEvent {
    pub fn is_removal(&self) -> bool {
        self.kind.as_deref() == Some("DELETE")
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ResponseHeader {
    #[serde(deserialize_with = "number")]
    revision: Revision,
}

/// The fields that we read of any reply. etcd leaves out those that are zero or empty.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct EtcdResponse {
    header: ResponseHeader,
    pub succeeded: bool,
    responses: Vec<EtcdResponse>,
    /// The inner reply that a stream's message or a transaction's response wraps.
    #[serde(alias = "response_range", alias = "response_txn")]
    pub result: Option<Box<EtcdResponse>>,
    kvs: Vec<KeyValue>,
    pub more: bool,
    pub events: Vec<WatchEvent>,
    pub canceled: bool,
    pub cancel_reason: String,
    #[serde(deserialize_with = "number")]
    pub compact_revision: Revision,
    #[serde(deserialize_with = "number", rename = "ID")]
    pub lease: i64,
    #[serde(deserialize_with = "number", rename = "TTL")]
    pub seconds_left: i64,
    pub token: String,
    /// A string, or in a stream an object with a message.
    pub error: Option<Value>,
}

impl EtcdResponse {
    pub fn revision(&self) -> Revision {
        self.header.revision
    }

    /// Every entry in the reply, nested ones included, in the order of the requests.
    pub fn entries(self) -> Vec<KeyValue> {
        let inner = self.responses.into_iter().chain(self.result.map(|result| *result));
        self.kvs.into_iter().chain(inner.flat_map(EtcdResponse::entries)).collect()
    }
}
