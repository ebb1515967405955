//! The XML and multipart bodies of a client's requests. SDP is in [`super::media`].

use crate::base::Emit;
use crate::base::xml::Escaped;
use crate::mcptt::info::Indications;

pub const SDP_TYPE: &str = "application/sdp";
pub const INFO_TYPE: &str = "application/vnd.3gpp.mcptt-info+xml";
pub const PIDF_TYPE: &str = "application/pidf+xml";
/// The media type of [`multipart`].
pub const MULTIPART_TYPE: &str = "multipart/mixed;boundary=part";

/// Each part is a media type and its content.
pub fn multipart(parts: &[(&str, &str)]) -> String {
    let part =
        |(media_type, content): &(&str, &str)| format!("--part\r\nContent-Type: {media_type}\r\n\r\n{content}\r\n");
    parts.iter().map(part).collect::<String>() + "--part--\r\n"
}

/// The multipart body of an MCPTT INVITE. `params` are as for [`info`].
pub fn sdp_and_info(sdp: &str, params: &str) -> String {
    multipart(&[(SDP_TYPE, sdp), (INFO_TYPE, &info(params))])
}

/// An mcptt-info document (TS 24.379 annex F.1). `params` are the children of `<mcptt-Params>`, as XML.
pub fn info(params: &str) -> String {
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\">\r\n\
         <mcptt-Params>\r\n{params}</mcptt-Params>\r\n</mcpttinfo>"
    )
}

/// A child of `<mcptt-Params>` that holds a URI.
pub fn uri_param(name: &str, uri: &str) -> String {
    format!("<{name} type=\"Normal\"><mcpttURI>{}</mcpttURI></{name}>\r\n", Escaped(uri).to_text())
}

/// The parameters that say which group or user a request is for, and whom it is from.
pub fn party_params(target: &str, caller: &str) -> String {
    uri_param("mcptt-request-uri", target) + &uri_param("mcptt-calling-user-id", caller)
}

/// The parameters of a call. `session_type` is `prearranged`, `chat` or `private`.
pub fn call_params(session_type: &str, target: &str, caller: &str) -> String {
    format!("<session-type>{session_type}</session-type>\r\n{}", party_params(target, caller))
}

/// The parameters that raise or cancel an emergency, an alert or an imminent peril.
pub fn indication_params(Indications { emergency, alert, imminent_peril }: Indications) -> String {
    let param = |(name, value): (&str, Option<bool>)| {
        Some(format!("<{name} type=\"Normal\"><mcpttBoolean>{}</mcpttBoolean></{name}>\r\n", value?))
    };
    let params = [("emergency-ind", emergency), ("alert-ind", alert), ("imminentperil-ind", imminent_peril)];
    params.into_iter().filter_map(param).collect()
}

/// An affiliation document (TS 24.379 9.3.1), with one `<affiliation>` for each of `values`.
///
/// A client names the user as `entity` and itself as `tuple`, and lists groups: `attribute` is `group`.
/// A participating function names the group and the user, and lists clients: `attribute` is `client`.
pub fn pidf(entity: &str, tuple: &str, attribute: &str, values: &[&str]) -> String {
    let escaped = |text| Escaped(text).to_text();
    let affiliation = |&value| format!("<m:affiliation {attribute}='{}'/>", escaped(value));
    let (entity, tuple, list) = (escaped(entity), escaped(tuple), values.iter().map(affiliation).collect::<String>());
    format!(
        "<presence xmlns='urn:ietf:params:xml:ns:pidf' xmlns:m='urn:3gpp:ns:mcpttPresInfo:1.0' entity='{entity}'>\
         <tuple id='{tuple}'><status>{list}</status></tuple></presence>"
    )
}
