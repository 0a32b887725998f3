# Each replicate is a random world of its own, with curved proxies and networks for the treatment and the outcome.
_target_: torchbal.scenarios.worlds.RandomWorlds
family: 0  # another number gives other worlds
traits: null  # null: one to three
world: null  # a number makes every replicate a log of that one world
