//! The record of a proxied call. The proxy keeps no dialogs, so the record ends at the INVITE's final response.

use super::words::{duration, status};
use super::{CallKind, CallRecord, SessionlessCall};
use crate::sip::Status;

impl SessionlessCall {
    pub fn proxied_record(&self) -> CallRecord {
        let waited = duration(self.ended - self.started);
        let explanation = match &self.cause {
            _ if self.answered.is_some() => format!("completed: answered after {waited}; the proxy follows no further"),
            _ if self.status == Status::REQUEST_TERMINATED => format!("cancelled: the caller gave up after {waited}"),
            Some(cause) => format!("refused: {cause}"),
            None => format!("refused: the callee's side gave {}", status(self.status)),
        };
        CallRecord { kind: Some(CallKind::Proxied), explanation, ..self.record() }
    }
}
