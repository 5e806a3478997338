//! How evenly each layout spreads keys, and how many it moves without need:
//! `cargo bench --bench placement`.

use ringway::{Layout, Ring};

const LAYOUTS: [Layout; 5] =
    [Layout::Even, Layout::Points, Layout::Nginx, Layout::Haproxy, Layout::Envoy];
const FLEETS: usize = 11;
const KEYS: usize = 200_000;

type Fleet = Vec<(String, f64)>;

fn main() {
    println!("| layout | busiest of 10 | of 100 | of 1,000 | add | remove | reweight |");
    println!("| --- | --- | --- | --- | --- | --- | --- |");
    for layout in LAYOUTS {
        let excess = [10, 100, 1000].map(|size| median(|n| excess(layout, &fleet(n, size))));
        let changes: [fn(&mut Fleet) -> String; 3] = [add, remove, reweight];
        let needless = changes.map(|change| median(|n| needless(layout, fleet(n, 100), change)));
        let cells = excess.iter().chain(&needless).map(|share| format!("{:.1}%", share * 100.0));
        println!("| `{layout}` | {} |", cells.collect::<Vec<_>>().join(" | "));
    }
}

fn median(measure: impl Fn(usize) -> f64) -> f64 {
    let mut figures: Vec<_> = (0..FLEETS).map(measure).collect();
    figures.sort_by(f64::total_cmp);
    figures[FLEETS / 2]
}

fn fleet(number: usize, size: usize) -> Fleet {
    (0..size).map(|i| (format!("10.{number}.{}.{}:8080", i / 250, i % 250 + 1), 1.0)).collect()
}

fn ring(layout: Layout, fleet: &Fleet) -> Ring {
    let empty = Ring::builder().layout(layout);
    fleet.iter().fold(empty, |ring, (name, weight)| ring.upstream(name, *weight)).build().unwrap()
}

/// By how much the busiest upstream exceeds its fair share.
fn excess(layout: Layout, fleet: &Fleet) -> f64 {
    let busiest = ring(layout, fleet).shares().map(|(_, share)| share).fold(0.0, f64::max);
    busiest * fleet.len() as f64 - 1.0
}

/// The share of all keys that go from one unchanged upstream to another.
fn needless(layout: Layout, mut fleet: Fleet, change: fn(&mut Fleet) -> String) -> f64 {
    let before = ring(layout, &fleet);
    let changed = change(&mut fleet);
    let after = ring(layout, &fleet);
    let moves_needlessly = |key: &String| {
        let owners = [before.owner(key), after.owner(key)];
        owners[0] != owners[1] && !owners.contains(&Some(&changed))
    };
    (0..KEYS).map(|i| format!("user-{i}")).filter(moves_needlessly).count() as f64 / KEYS as f64
}

fn add(fleet: &mut Fleet) -> String {
    let name = "10.255.0.1:8080".to_owned();
    fleet.push((name.clone(), 1.0));
    name
}

fn remove(fleet: &mut Fleet) -> String {
    fleet.remove(fleet.len() / 2).0
}

fn reweight(fleet: &mut Fleet) -> String {
    fleet[0].1 = 3.0;
    fleet[0].0.clone()
}
