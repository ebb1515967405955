//! The subscriber's side of a dialog, which the first NOTIFY completes (RFC 6665 4.4.1).

use super::GmsSettings;
use crate::base::{Emit, Sink, Slot, put};
use crate::role;
use crate::sip::{Address, Context, Name, Request, Uri, Writer};

pub struct SubscriberDialog {
    call_id: Vec<u8>,
    tag: Vec<u8>,
    /// The CSeq of our latest request.
    cseq: u32,
    target: Vec<u8>,
    routes: Vec<Vec<u8>>,
    notifier: Option<RemoteNotifier>,
}

struct RemoteNotifier {
    tag: Vec<u8>,
    cseq: u32,
}

/// Where a NOTIFY stands among those of its dialog.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NotifyOrder {
    Next,
    /// The CSeq has skipped a number, so an earlier NOTIFY may have been lost.
    AfterGap,
    Stale,
}

impl SubscriberDialog {
    pub fn new(cx: &mut Context, settings: &GmsSettings) -> SubscriberDialog {
        let [call_id, tag] = [(); 2].map(|()| {
            let token = cx.mint(role::GROUP_MANAGEMENT, Slot::default());
            cx.issuer.stamp(token).to_bytes()
        });
        SubscriberDialog { call_id, tag, cseq: 0, target: settings.uri.to_bytes(), routes: Vec::new(), notifier: None }
    }

    pub fn is_confirmed(&self) -> bool {
        self.notifier.is_some()
    }

    /// Whether the request belongs to this dialog. If the SUBSCRIBE forked, only the first notifier's requests do.
    pub fn owns(&self, request: &Request<'_>) -> bool {
        request.call_id == self.call_id
            && request.to.tag == Some(&self.tag)
            && request.from.tag.is_some_and(|tag| self.notifier.as_ref().is_none_or(|notifier| notifier.tag == tag))
    }

    /// Updates the dialog from one of its NOTIFYs (RFC 3261 12.1.1, 12.2.2).
    pub fn receive(&mut self, notify: &Request<'_>) -> NotifyOrder {
        let order = match &self.notifier {
            Some(notifier) if notify.cseq <= notifier.cseq => return NotifyOrder::Stale,
            Some(notifier) if notify.cseq - notifier.cseq > 1 => NotifyOrder::AfterGap,
            Some(_) => NotifyOrder::Next,
            None => {
                self.routes = notify.message.list(Name::RecordRoute).map(Vec::from).collect();
                NotifyOrder::Next
            }
        };
        self.notifier = Some(RemoteNotifier { tag: notify.from.tag.unwrap_or_default().into(), cseq: notify.cseq });
        if let Some(contact) = notify.message.list(Name::Contact).next().and_then(Address::parse) {
            self.target = contact.uri.without_headers().into();
        }
        order
    }

    /// The first route, if it is a strict router: one without `lr` (RFC 3261 12.2.1.1).
    fn strict_route(&self) -> Option<Uri<'_>> {
        Some(Address::parse(self.routes.first()?)?.uri).filter(|uri| uri.param("lr").is_none())
    }

    pub fn request_uri(&self) -> Vec<u8> {
        self.strict_route().map_or(&self.target[..], |route| route.without_headers()).into()
    }

    /// The dialog's headers for the next SUBSCRIBE.
    pub fn write_headers(&mut self, w: &mut Writer<'_>, settings: &GmsSettings) {
        let is_strict = self.strict_route().is_some();
        self.routes.iter().skip(is_strict.into()).for_each(|route| w.header("Route", route));
        if is_strict {
            put!(w, "Route: <", self.target, ">\r\n");
        }
        put!(w, "Max-Forwards: 70\r\nFrom: <", settings.identity, ">;tag=", self.tag, "\r\nTo: <", settings.uri, ">");
        if let Some(notifier) = &self.notifier {
            put!(w, ";tag=", notifier.tag);
        }
        self.cseq += 1;
        put!(w, "\r\nCall-ID: ", self.call_id, "\r\nCSeq: ", self.cseq, " SUBSCRIBE\r\n");
    }
}
