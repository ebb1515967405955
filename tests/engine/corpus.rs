//! The fuzzer's properties hold for its corpora, which include all that it has found.

#[path = "../../fuzz/targets/mod.rs"]
mod targets;

use std::fs;
use std::path::Path;

/// A seed that is rejected at once would give the fuzzer no coverage. Only findings, named `found-`, may be.
#[test]
fn every_input_passes_and_every_seed_is_put_to_use() {
    for (name, check) in targets::ALL {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/corpus").join(name);
        for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            println!("{}", entry.path().display());
            let is_used = check(&fs::read(entry.path()).unwrap());
            assert!(is_used || entry.file_name().to_string_lossy().starts_with("found-"));
        }
    }
}
