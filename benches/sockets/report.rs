//! Percentiles and tables.

/// A percentile by the nearest-rank method.
pub fn percentile(samples: &[f64], percent: usize) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() * percent).div_ceil(100).saturating_sub(1)]
}

pub fn heading(title: &str, columns: &[&str]) {
    println!("\n{title}");
    row("", columns);
}

pub fn row(label: &str, cells: &[impl AsRef<str>]) {
    println!("{label:<28}{}", cells.iter().map(|cell| format!("{:>12}", cell.as_ref())).collect::<String>());
}

pub fn verdict(goal: &str, is_met: bool) {
    println!("Goal: {goal}. {}", if is_met { "Met." } else { "MISSED." });
}
