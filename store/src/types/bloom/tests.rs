use super::*;

fn filter(capacity: u64, error_rate: f64, expansion: u32, scales: bool) -> Filter {
    let growth = Growth { expansion, scales };
    Filter::new(Settings { capacity, error_rate, growth }, &mut (1 << 20)).unwrap()
}

#[test]
fn false_positives_keep_to_the_rate_asked_for_and_nothing_is_forgotten() {
    const TRIALS: usize = 400_000;
    // The capacity, whether it scales, the items, the layers that they need, and the share of the
    // rate that those layers may use.
    let cases = [
        (20_000, false, 20_000, 1, 1.0),
        (20_000, true, 20_000, 1, 0.5),
        (1000, true, 31_000, 5, 31.0 / 32.0),
    ];
    for asked in [0.01, 0.001] {
        for (capacity, scales, count, layers, share) in cases {
            let mut random = fastrand::Rng::with_seed(1);
            let mut items = std::iter::repeat_with(|| random.u128(..).to_le_bytes());
            let mut filter = filter(capacity, asked, 2, scales);
            let added = Vec::from_iter(items.by_ref().take(count));
            added.iter().for_each(|item| _ = filter.add(item, &mut (1 << 20)).unwrap());
            assert_eq!(filter.layers().len(), layers);
            assert!(added.iter().all(|item| filter.contains(item)));
            let wrong = items.take(TRIALS).filter(|item| filter.contains(item)).count();
            let rate = wrong as f64 / TRIALS as f64;
            println!("asked {asked}, scales {scales}, {layers} layers: {rate}");
            assert!((0.8..1.2).contains(&(rate / (asked * share))), "{rate} for {asked}");
        }
    }
}

#[test]
fn growth_ends_at_the_last_layer_or_the_smallest_error_rate() {
    for (error_rate, layers) in [(0.01, MAX_LAYERS), (1e-323, 1)] {
        let mut filter = filter(1, error_rate, 1, true);
        let refusal = (0..100_000_u32).find_map(|n| filter.add(&n.to_le_bytes(), &mut 999).err());
        assert_eq!((refusal, filter.layers().len()), (Some(Refusal::TooLarge), layers));
        assert!(Filter::from_layers(filter.layers.clone(), filter.growth).is_some());
    }
}
