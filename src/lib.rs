//! Muster is a sharded SIP proxy engine that runs 3GPP MCPTT push-to-talk group calls.
//!
//! The library's interface is small: load a [`Config`] and start a [`Server`].
//!
//! ```no_run
//! let config = muster::Config::load("muster.toml")?;
//! let server = muster::Server::start(config)?;
//! println!("listening on {}", server.listeners().join(", "));
//! server.drain();
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod admin;
mod base;
mod cli;
mod client;
mod cluster;
mod config;
mod directory;
mod engine;
mod gms;
mod journal;
mod mcptt;
mod media;
mod proxy;
mod report;
mod role;
mod routing;
mod runtime;
mod sdp;
mod server;
mod sip;
mod store;
mod timer;

pub use config::{Config, ConfigError};
pub use runtime::StartError;
pub use server::Server;

/// For this package's own binary, tests and benchmarks. It is no interface, and may change in any release.
#[doc(hidden)]
pub mod internal {
    macro_rules! expose {
        ($($module:ident)+) => {$(
            pub mod $module {
                pub use crate::$module::*;
            }
        )+};
    }
    expose!(base timer sip sdp directory journal report routing media role proxy mcptt client engine runtime store cluster admin config cli);
}
