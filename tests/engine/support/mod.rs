//! The helpers of the call-flow tests: a server on a virtual clock, its radios, and their messages.

mod client;
mod digest;
mod documents;
mod media;
mod message;
mod partner;
mod radio;
mod world;

pub use client::*;
pub use documents::*;
pub use media::*;
pub use message::*;
pub use partner::*;
pub use radio::*;
pub use world::*;

/// The path of a reference file in `../shared`. Without the file a test fails in CI, and is skipped elsewhere.
pub fn shared(path: &str) -> Option<std::path::PathBuf> {
    let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared").join(path);
    if !path.exists() {
        assert!(std::env::var_os("CI").is_none(), "{} is missing", path.display());
        // Write to stderr directly, since the test runner hides what a passing test prints.
        std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("skipped: {} is missing\n", path.display()).as_bytes(),
        )
        .unwrap();
    }
    path.exists().then_some(path)
}
