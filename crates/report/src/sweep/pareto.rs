//! The Pareto front of delay and energy.

/// The two metrics by which designs are compared, or their ratios to the baseline's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Cost {
    pub delay: f64,
    pub energy: f64,
}

/// For each of `costs`, whether no other dominates it. Equal costs get the same answer.
pub(super) fn find_front(costs: &[Cost]) -> Vec<bool> {
    let mut sorted: Vec<_> = costs.iter().enumerate().collect();
    sorted.sort_by(|(_, a), (_, b)| {
        a.delay
            .total_cmp(&b.delay)
            .then(a.energy.total_cmp(&b.energy))
    });
    let mut is_on_front = vec![false; costs.len()];
    let mut previous: Option<&Cost> = None;
    for (index, cost) in sorted {
        if previous.is_none_or(|previous| cost.energy < previous.energy || cost == previous) {
            previous = Some(cost);
            is_on_front[index] = true;
        }
    }
    is_on_front
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cost_is_off_the_front_exactly_if_another_dominates_it() {
        let build_cost = |index: u32| {
            let delay = f64::from(index * 7 % 9);
            Cost {
                delay,
                energy: f64::from(index * 5 % 11) - delay,
            }
        };
        let costs: Vec<_> = (0..60).chain(0..60).map(build_cost).collect();
        for (cost, is_on_front) in costs.iter().zip(find_front(&costs)) {
            let dominates = |other: &Cost| {
                other.delay <= cost.delay && other.energy <= cost.energy && other != cost
            };
            assert_eq!(is_on_front, !costs.iter().any(dominates), "{cost:?}");
        }
    }
}
