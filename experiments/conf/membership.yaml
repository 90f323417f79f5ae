defaults: [common, _self_]

first_seed: 0
seeds: 10000
seeds_for_a_race: 1000

when_quick: {seeds: 3, seeds_for_a_race: 1}
