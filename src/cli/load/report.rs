//! A load run's figures as text, as JSON and as a page with plots.

use serde_json::{Map, Value, json};

use super::Offer;
use super::plot::{self, AMBER, BLUE, GREEN, Line, Plot, RED};
use super::tally::{Distribution, Measure, Slice, Tally};
use crate::base::Emit;
use crate::base::xml::Escaped;
use crate::cli::Outcome;
use crate::cli::table::{self, Table};

const QUANTILES: [(&str, f64); 5] = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];
/// If calls start this many milliseconds late at p99, the generator did not keep to the rate.
const TOO_LATE: f64 = 50.0;

pub struct LoadReport<'a> {
    pub plan: &'a str,
    pub offer: Offer,
    pub tally: &'a Tally,
}

impl LoadReport<'_> {
    fn counts(&self) -> [(&'static str, &'static str, u64); 9] {
        let tally = self.tally;
        [
            ("offered", "Calls offered", tally.offered),
            ("completed", "Calls completed", tally.completed),
            ("failed", "Calls failed", tally.failed()),
            ("throttled", "Calls throttled", tally.throttled),
            ("most_at_once", "Most calls at once", tally.most_at_once()),
            ("speech_heard", "Speech packets heard", tally.distribution(Measure::Speech).count()),
            ("speech_lost", "Speech packets lost", tally.speech_lost()),
            ("spurts_revoked", "Talk spurts revoked", tally.revoked),
            ("repeats", "Messages repeated", tally.retransmissions),
        ]
    }

    /// For each measure that was taken, its count and its quantiles.
    fn percentiles(&self) -> impl Iterator<Item = (Measure, Vec<String>)> {
        Measure::ALL.into_iter().filter_map(|measure| {
            let distribution = self.tally.distribution(measure);
            let cells =
                QUANTILES.iter().map(|&(_, quantile)| Some(format!("{:.2}", distribution.milliseconds_at(quantile)?)));
            Some((measure, [Some(distribution.count().to_string())].into_iter().chain(cells).collect::<Option<_>>()?))
        })
    }

    fn remarks(&self) -> Vec<String> {
        let failures = self.tally.failures.iter().map(|(cause, count)| format!("{count} failed: {cause}"));
        let lateness = self.tally.distribution(Measure::Lateness).milliseconds_at(0.99).filter(|&late| late > TOO_LATE);
        let doubt = "The radios fell behind their schedule, so these delays include their own. Give them a free core.";
        failures.chain(lateness.map(|_| doubt.to_owned())).collect()
    }

    pub fn text(&self) -> String {
        let mut counts = Table::with_numbers_from(1);
        self.counts().into_iter().for_each(|(_, name, count)| counts.row([name, &count.to_string()]));
        let mut delays = Table::with_numbers_from(1);
        delays.row(["Milliseconds", "count"].into_iter().chain(QUANTILES.map(|(name, _)| name)));
        for (measure, cells) in self.percentiles() {
            delays.row([measure.words().1].into_iter().chain(cells.iter().map(String::as_str)));
        }
        let remarks: String = self.remarks().iter().map(|remark| format!("\n{}", table::printable(remark))).collect();
        format!("\n{counts}\n{delays}{remarks}").trim_end().to_owned()
    }

    pub fn json(&self) -> Value {
        let distribution = |distribution: &Distribution| {
            let quantiles = QUANTILES.map(|(name, quantile)| (name, json!(distribution.milliseconds_at(quantile))));
            Value::from_iter(quantiles.into_iter().chain([("count", json!(distribution.count()))]))
        };
        let delays = Measure::ALL.map(|measure| (measure.words().0, distribution(self.tally.distribution(measure))));
        let mut figures: Map<_, _> =
            self.counts().into_iter().map(|(key, _, count)| (key.into(), json!(count))).collect();
        figures.insert("rate".into(), json!(self.offer.rate));
        figures.insert("seconds".into(), json!(self.offer.duration.as_secs_f64()));
        figures.insert("failures".into(), json!(self.tally.failures));
        figures.insert("milliseconds".into(), Value::from_iter(delays));
        figures.into()
    }

    pub fn html(&self) -> Outcome<String> {
        let escaped = |text: &str| Escaped(text).to_text();
        let tile = |(key, name, count): (&str, &str, u64)| {
            let class = if count > 0 && matches!(key, "failed" | "speech_lost") { " class=\"bad\"" } else { "" };
            format!("<div{class}><dt>{name}</dt><dd>{count}</dd></div>")
        };
        let row = |(measure, cells): (Measure, Vec<String>)| {
            let (_, name, span) = measure.words();
            format!("<tr><th scope=\"row\">{name}<small>{span}</small></th><td>{}</td></tr>\n", cells.join("</td><td>"))
        };
        let remarks: String = self.remarks().iter().map(|remark| format!("<li>{}</li>", escaped(remark))).collect();
        Ok(format!(
            include_str!("../../../web/load-report/report.html"),
            style = include_str!("../../../web/load-report/report.css"),
            plan = escaped(self.plan),
            version = env!("CARGO_PKG_VERSION"),
            ended = humantime::format_rfc3339_seconds(std::time::SystemTime::now()),
            tiles = self.counts().map(tile).concat(),
            remarks = remarks,
            quantiles = QUANTILES.map(|(name, _)| name).join("</th><th>"),
            rows = self.percentiles().map(row).collect::<String>(),
            figures = self.plots().iter().map(Plot::figure).collect::<Outcome<String>>()?,
        ))
    }

    fn plots(&self) -> [Plot; 6] {
        let seconds = self.tally.slice_seconds as f64;
        let line = |name, colour, value: &dyn Fn(&Slice) -> Option<f64>| {
            let slices = self.tally.slices.iter().enumerate();
            let points = slices.filter_map(|(index, slice)| Some(((index as f64 + 0.5) * seconds, value(slice)?)));
            Line { name, colour, points: points.collect() }
        };
        let in_time = |title, lines| Plot { title, x_title: "Seconds", x_label: plot::number, x_ticks: 8, lines };
        let delay = |title, distribution: fn(&Slice) -> &Distribution| {
            let at =
                |name, colour, quantile| line(name, colour, &|slice| distribution(slice).milliseconds_at(quantile));
            in_time(title, vec![at("p99", AMBER, 0.99), at("p50", BLUE, 0.5)])
        };
        let rates = vec![
            line("Offered", BLUE, &|slice| Some(slice.offered as f64 / seconds)),
            line("Completed", GREEN, &|slice| Some(slice.completed as f64 / seconds)),
            line("Failed", RED, &|slice| Some(slice.failed as f64 / seconds)),
        ];
        let tails = [(Measure::SetUp, BLUE), (Measure::FloorGrant, AMBER), (Measure::Speech, GREEN)];
        [
            in_time("Calls a second", rates),
            in_time("Calls under way", vec![line("Most at once", BLUE, &|slice| Some(slice.most_at_once as f64))]),
            delay("Call set-up, in ms", |slice| &slice.set_up),
            delay("Floor grant, in ms", |slice| &slice.floor_grant),
            delay("Speech delay, in ms", |slice| &slice.speech),
            Plot {
                title: "Delay, in ms",
                x_title: "Percentile",
                x_label: |nines| format!("{}%", plot::number(&(100.0 * quantile_at(*nines)))),
                x_ticks: 4,
                lines: tails
                    .map(|(measure, colour)| Line { name: measure.words().1, colour, points: self.tail(measure) })
                    .into(),
            },
        ]
    }

    /// A measure's values against the number of nines in the quantile, an axis that spreads out the slow tail.
    fn tail(&self, measure: Measure) -> Vec<(f64, f64)> {
        let nines = (0..=60).map(|step| f64::from(step) / 20.0);
        nines
            .filter_map(|nines| Some((nines, self.tally.distribution(measure).milliseconds_at(quantile_at(nines))?)))
            .collect()
    }
}

fn quantile_at(nines: f64) -> f64 {
    1.0 - 0.1_f64.powf(nines)
}
