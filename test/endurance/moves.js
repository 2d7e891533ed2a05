import { Actor } from './run.js';
import { DATASTORES, HOSTS, POOLS } from './site.js';

const spelt = (names) => String(names.toSorted());
const POOL_PAIRS = POOLS.map((left) => POOLS.filter((pool) => pool !== left));
const SPANS = [...DATASTORES.map((name) => [name]), DATASTORES];

/** Moves disks and guests. A move counts only if the disk was somewhere else and is then seen to have arrived. */
export function movers(run, site, guests) {
  const move = (choices, placeOf, requestsFor) => async (random) => {
    const [id, { name }, fraction] = [random.pick(HOSTS), random.pick(guests), random.fraction()];
    const before = await site.disk(id, name);
    if (!before) return false;
    const others = choices.filter((choice) => spelt(choice) !== spelt(placeOf(before)));
    const target = others[Math.floor(fraction * others.length)];
    for (const request of requestsFor(target)) if (!(await site.ask(id, { ...request, disk: name }))) return false;
    const after = await site.disk(id, name);
    return after !== undefined && spelt(placeOf(after)) === spelt(target);
  };
  const awaited = (command, key) => (target) => [command, 'awaitMove'].map((it) => ({ command: it, [key]: target }));

  const deeds = {
    'moves between hosts': move(
      HOSTS.map((id) => [id]),
      (disk) => [disk.owner],
      ([host]) => [{ command: 'move', host }],
    ),
    'moves between pools': move(POOL_PAIRS, (disk) => disk.pools, awaited('moveLog', 'pools')),
    'moves between datastores': move(SPANS, (disk) => disk.datastores, awaited('moveImage', 'datastores')),
    'guests that changed hosts': (random) => {
      const guest = random.pick(guests.filter((it) => !it.isBehindQemu));
      const id = random.pick(HOSTS.filter((it) => site.socketOf(it) !== guest.socket));
      run.say(`the guest of ${guest.name} goes to ${id}`);
      guest.moveTo(site.socketOf(id));
    },
  };
  // One actor each, so that a slow move does not hold the other kinds up.
  return Object.entries(deeds).map(([kind, deed]) => new Actor(run, 8000, { [kind]: deed }));
}
