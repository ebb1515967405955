//! Line plots as inline SVG.

use plotters::prelude::*;

use crate::cli::Outcome;

/// These colours stay distinct for colour-blind readers, on light and on dark backgrounds.
pub const BLUE: RGBColor = RGBColor(0x2b, 0x83, 0xd6);
pub const GREEN: RGBColor = RGBColor(0x00, 0x9e, 0x73);
pub const AMBER: RGBColor = RGBColor(0xe6, 0x9f, 0x00);
pub const RED: RGBColor = RGBColor(0xd5, 0x3e, 0x2a);

pub struct Line {
    pub name: &'static str,
    pub colour: RGBColor,
    pub points: Vec<(f64, f64)>,
}

pub struct Plot {
    pub title: &'static str,
    pub x_title: &'static str,
    pub x_label: fn(&f64) -> String,
    pub x_ticks: usize,
    pub lines: Vec<Line>,
}

pub fn number(value: &f64) -> String {
    ((value * 1000.0).round() / 1000.0).to_string()
}

impl Plot {
    /// The plot as HTML, or an empty string if it has no points.
    pub fn figure(&self) -> Outcome<String> {
        let lines = || self.lines.iter().filter(|line| !line.points.is_empty());
        let points = lines().flat_map(|line| line.points.iter().copied());
        let Some((right, top)) = points.reduce(|most, point| (most.0.max(point.0), most.1.max(point.1))) else {
            return Ok(String::new());
        };
        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (520, 280)).into_drawing_area();
        let mut chart = ChartBuilder::on(&area)
            .margin(8)
            .margin_right(24)
            .x_label_area_size(42)
            .y_label_area_size(48)
            .build_cartesian_2d(0.0..right.max(1.0), 0.0..(top * 1.1).max(0.01))?;
        let grey = RGBColor(128, 128, 128);
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(grey.mix(0.2))
            .axis_style(grey)
            .label_style(("sans-serif", 15))
            .x_desc(self.x_title)
            .x_labels(self.x_ticks)
            .x_label_formatter(&self.x_label)
            .y_labels(6)
            .y_label_formatter(&number)
            .draw()?;
        let mut legend = String::new();
        for Line { name, colour, points } in lines() {
            // A single point would be invisible as a line, so it gets a dot.
            let dot = if points.len() == 1 { 3 } else { 0 };
            chart.draw_series(
                LineSeries::new(points.iter().copied(), colour.filled().stroke_width(2)).point_size(dot),
            )?;
            let RGBColor(red, green, blue) = colour;
            legend += &format!("<span><i style=\"background:rgb({red},{green},{blue})\"></i>{name}</span>");
        }
        area.present()?;
        drop(chart);
        drop(area);
        Ok(format!("<figure><figcaption><h3>{}</h3>{legend}</figcaption>{svg}</figure>\n", self.title))
    }
}
