//! MCPTT call control. A clause number with no document, anywhere in this folder, refers to 3GPP TS 24.379.

mod access_token;
mod checks;
pub mod controlling;
pub mod floor_request;
pub mod headers;
pub mod info;
pub mod member_list;
pub mod participating;
pub mod presence;
mod record;
mod refusal;
mod route;
mod settings;

pub use access_token::TokenKeys;
use checks::{check_accept, check_assertion, initial_processing, is_psi, may_call_privately, usable};
use refusal::status_for_caller;
pub use refusal::{Refusal, Warning};
pub use settings::{AffiliationPolicy, Interworking, McpttSettings, Priorities};
