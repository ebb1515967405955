//! Session timers (RFC 4028), which end a dialog whose peer has vanished.

use std::time::Duration;

use super::{Agent, DialogEvent, DialogKey, DialogTimer, RequestPurpose};
use crate::base::{Sink, put, text};
use crate::sip::{Context, Message, Method, Name, Params, Request, Response, Status, Writer, no_more};
use crate::timer::TimerId;

/// The longest interval that a peer can impose, in seconds. It bounds how long a dead dialog stays.
const LONGEST: u32 = 86_400;
/// The shortest interval that section 4 allows, in seconds. Our configured minimum may be higher, but only a 422 can
/// impose that: without one, the peer keeps to the interval that it named.
const SHORTEST: u32 = 90;

/// Bounds on the session interval, in seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionLimits {
    /// The interval we ask for, and the longest we grant.
    pub preferred: u32,
    pub minimum: u32,
}

impl Default for SessionLimits {
    fn default() -> SessionLimits {
        SessionLimits { preferred: 1800, minimum: SHORTEST }
    }
}

#[derive(Clone, Copy, Default)]
pub struct SessionTimer {
    /// In seconds.
    pub interval: u32,
    /// The largest Min-SE that the peer has named.
    pub peer_minimum: u32,
    pub we_refresh: bool,
    /// Whether the peer supports session timers. If it does, only a 2xx counts as a refresh.
    pub negotiated: bool,
    pub peer_allows_update: bool,
    pub timer: Option<TimerId>,
}

/// The interval in a Session-Expires or Min-SE header, and whether it names the UAC as refresher.
pub fn interval_in(message: &Message<'_>, name: Name) -> Option<(u32, Option<bool>)> {
    let (seconds, params) = Params::split(message.header(name)?);
    Some((text::number::<u32>(seconds)?.min(LONGEST), params.get("refresher").map(|who| text::is(who, "uac"))))
}

/// The Min-SE of a 422: the interval to retry the INVITE with (7.3). `None` for any other response.
pub fn interval_demanded_by(response: &Response<'_>) -> Option<u32> {
    let (seconds, _) = interval_in(response.message, Name::MinSe)?;
    (response.status == Status::SESSION_INTERVAL_TOO_SMALL).then_some(seconds)
}

fn supports_timer(message: &Message<'_>) -> bool {
    message.lists(Name::Supported, "timer") || message.lists(Name::Require, "timer")
}

impl SessionLimits {
    /// Whether a request must be refused with 422 (section 9).
    pub(super) fn refuses(self, request: &Request<'_>) -> bool {
        interval_in(request.message, Name::SessionExpires).is_some_and(|(seconds, _)| seconds < self.minimum)
            && supports_timer(request.message)
    }
}

impl SessionTimer {
    /// Chooses the interval and the refresher, as the UAS of an INVITE or UPDATE (section 9).
    pub fn grant(&mut self, limits: SessionLimits, request: &Message<'_>) {
        let asked = interval_in(request, Name::SessionExpires);
        self.note_peer(request);
        self.negotiated = supports_timer(request);
        let longest = limits.preferred.max(self.peer_minimum);
        self.interval = asked.map_or(longest, |(seconds, _)| seconds.min(longest)).max(SHORTEST);
        self.we_refresh = !self.negotiated || asked.and_then(|(_, uac)| uac) == Some(false);
    }

    /// Takes the interval and the refresher from the 2xx to our INVITE or UPDATE (7.2). If it has none, we refresh.
    pub fn learn(&mut self, response: &Message<'_>) {
        let granted = interval_in(response, Name::SessionExpires);
        self.note_peer(response);
        self.negotiated = granted.is_some();
        self.interval = granted.map_or(self.interval, |(seconds, _)| seconds).max(SHORTEST);
        self.we_refresh = granted.and_then(|(_, uac)| uac).unwrap_or(true);
    }

    pub fn note_peer(&mut self, message: &Message<'_>) {
        self.peer_minimum = self.peer_minimum.max(interval_in(message, Name::MinSe).map_or(0, |(seconds, _)| seconds));
        self.peer_allows_update |= message.lists(Name::Allow, "UPDATE");
    }

    pub fn write_granted(&self, w: &mut Writer<'_>) {
        put!(
            w,
            "Session-Expires: ",
            self.interval,
            if self.we_refresh { ";refresher=uas\r\n" } else { ";refresher=uac\r\n" }
        );
        put!(w, self.negotiated.then_some("Require: timer\r\n"));
    }

    /// Writes Session-Expires and Min-SE for a request of ours. The initial INVITE lets the peer choose the refresher.
    pub fn write_asked(&self, w: &mut Writer<'_>, is_first: bool) {
        let refresher = if self.we_refresh { ";refresher=uac" } else { ";refresher=uas" };
        put!(w, "Session-Expires: ", self.interval.max(self.peer_minimum), (!is_first).then_some(refresher), "\r\n");
        if self.peer_minimum > 0 {
            w.header("Min-SE", self.peer_minimum);
        }
    }

    fn duration(&self) -> Duration {
        Duration::from_secs(self.interval.into())
    }
}

impl<U: Copy> Agent<U> {
    /// Starts a new session interval.
    pub(super) fn arm_session_timer(&mut self, cx: &Context, key: DialogKey) {
        let Some(dialog) = self.dialogs.get_mut(key).filter(|dialog| dialog.user.is_some()) else { return };
        let interval = dialog.session.duration();
        let (after, timer) = if dialog.session.we_refresh {
            (interval / 2, DialogTimer::Refresh(key))
        } else {
            // Expire slightly early, so that our BYE passes before any proxy forgets the session (section 10).
            (interval - Duration::from_secs(32).min(interval / 3), DialogTimer::Expiry(key))
        };
        self.timers.restart(&mut dialog.session.timer, cx.now + after, timer);
    }

    pub(super) fn refresh_session(&mut self, cx: &mut Context, key: DialogKey) -> Option<(U, DialogEvent)> {
        let session = &mut self.dialogs.get_mut(key)?.session;
        let remaining = session.duration() / 2;
        self.timers.restart(&mut session.timer, cx.now + remaining, DialogTimer::Expiry(key));
        if !session.peer_allows_update {
            return self.event(key, DialogEvent::ReinviteDue);
        }
        self.send_in_dialog(cx, key, Method::Update, RequestPurpose::Refresh(key), no_more);
        None
    }
}
