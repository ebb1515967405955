//! What all roles share. A role is a part of the server that sends and receives SIP on its own account.
//!
//! Each has a digit, which every tag, branch and Call-ID that it mints carries. Those outlive a restart in checkpoints
//! and in peers' dialogs, so a digit never changes its meaning.

mod env;

pub use self::env::Env;
use crate::sip::Role;

/// The stateful proxy and the registrar.
pub const PROXY: Role = Role::new(1);
/// The OPTIONS requests that check next hops.
pub const HEALTH_CHECK: Role = Role::new(2);
/// The controlling MCPTT function, which is also the non-controlling and the interworking function.
pub const CONTROLLING: Role = Role::new(3);
/// The participating MCPTT function.
pub const PARTICIPATING: Role = Role::new(4);
/// The subscriber to a group management server's documents.
pub const GROUP_MANAGEMENT: Role = Role::new(5);
