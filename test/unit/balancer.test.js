import { expect } from 'chai';
import { Hysteresis, LEAST_LOAD, loadsOf, planHostMoves, unevenness } from '../../src/placement/hosts.js';
import { planRelief } from '../../src/placement/relief.js';
import { SeededRandom } from '../fakes/random.js';
import { forEachSeed } from '../support/seeds.js';

const workload = (name, owner, work, isMovable = true) => ({ name, owner, work: new Map([[owner, work]]), isMovable });
const crowded = (work, isMovable) => ({
  hosts: ['a', 'b'],
  workloads: [...'123456'].map((name) => workload(name, 'a', work, isMovable)),
});
const after = ({ hosts, workloads }, moves) => ({
  hosts,
  workloads: workloads.map((it) => ({ ...it, owner: moves.find(({ name }) => name === it.name)?.to ?? it.owner })),
});

/** The rules of the choice, with a look at every disk for each move. */
function planPlainly({ hosts, workloads }, threshold) {
  const total = (values) => [...values].reduce((sum, it) => sum + it, 0);
  const cost = ({ work }, host) => total(work.values()) - (work.get(host) ?? 0) / 2;
  const moves = [];
  for (;;) {
    const loads = loadsOf(after({ hosts, workloads }, moves));
    if (moves.length === 0 && Math.max(...loads.values()) < LEAST_LOAD) return moves;
    if (unevenness(loads) <= threshold / (moves.length === 0 ? 1 : 2)) return moves;
    const [lightest] = [...loads].reduce((a, b) => (b[1] < a[1] ? b : a));
    let best = { score: 0 };
    for (const it of workloads.filter(
      ({ name, isMovable }) => isMovable && !moves.some((move) => move.name === name),
    )) {
      for (const to of [...it.work.keys(), lightest].filter((host) => host !== it.owner && loads.has(host))) {
        const [fromLoad, toLoad, shed, taken] = [loads.get(it.owner), loads.get(to), cost(it, it.owner), cost(it, to)];
        const score = (fromLoad - toLoad) ** 2 - (fromLoad - shed - toLoad - taken) ** 2;
        const isWorthIt = Math.min(shed, fromLoad - toLoad - taken) >= 0.02 * (total(loads.values()) / hosts.length);
        if (isWorthIt && score > best.score)
          best = { score, move: { name: it.name, from: it.owner, to, fromLoad, toLoad } };
      }
    }
    if (!best.move) return moves;
    moves.push(best.move);
  }
}

describe('the choice of hosts', () => {
  it('is that of a search through all disks, ties included', () =>
    forEachSeed(100, (seed) => {
      const random = new SeededRandom(seed);
      const hosts = [...'abcdef'].slice(0, 2 + random.below(5));
      const sizes = random.pick([2, 5, 1000]);
      const client = () => [random.pick([...hosts, 'closed']), 100 * random.below(sizes)];
      const workloads = Array.from({ length: 1 + random.below(40) }, (_, at) => ({
        ...workload(String(at), hosts[random.below(1 + random.below(hosts.length))], 0, random.chance(0.9)),
        work: new Map(Array.from({ length: random.below(4) }, client)),
      }));
      expect(planHostMoves({ hosts, workloads }, 10)).to.deep.equal(planPlainly({ hosts, workloads }, 10));
    }));

  it('looks at each disk only a few times, however many move', () => {
    let looks = 0;
    const watched = (it) => new Proxy(it, { get: (_, key) => (looks++, it[key]) });
    const hosts = Array.from({ length: 50 }, (_, at) => `h${at}`);
    const workloads = Array.from({ length: 500 }, (_, at) => watched(workload(String(at), 'h0', 100)));
    expect(planHostMoves({ hosts, workloads }, 20).length).to.be.above(400);
    expect(looks).to.be.below(30 * workloads.length);
  });

  it('counts forwarding against the host that a client is connected to', () => {
    const moves = planHostMoves(crowded(100), 20);
    expect(moves).to.have.length(4);
    expect(Object.fromEntries(loadsOf(after(crowded(100), moves)))).to.deep.equal({ a: 400, b: 400 });
  });

  it('leaves a cluster alone that is nearly idle, or whose guests run on the hosts', () => {
    expect(planHostMoves(crowded(10), 20)).to.deep.equal([]);
    expect(planHostMoves(crowded(100, false), 20)).to.deep.equal([]);
  });

  it('never raises the highest load, and comes to rest', () =>
    forEachSeed(100, (seed) => {
      const random = new SeededRandom(seed);
      const hosts = [...'abcdef'].slice(0, 2 + random.below(5));
      const skewed = () => hosts[random.below(1 + random.below(hosts.length))];
      const workloads = Array.from({ length: 1 + random.below(60) }, (_, at) =>
        workload(String(at), skewed(), random.between(0, random.pick([100, 1000])), random.chance(0.9)),
      );
      let cluster = { hosts, workloads };
      for (let plans = 0, moves; (moves = planHostMoves(cluster, 20)).length > 0; plans++) {
        const highest = Math.max(...loadsOf(cluster).values());
        cluster = after(cluster, moves);
        expect(Math.max(...loadsOf(cluster).values())).to.be.at.most(highest + 1e-6);
        expect(plans).to.be.below(4);
      }
    }));

  it('sits out a burst, and leaves a disk that it has moved for a while', () => {
    const hysteresis = new Hysteresis();
    const look = (cluster) => hysteresis.look(cluster, { threshold: 20 });
    for (const work of [100, 100, 0, 100, 100]) expect(look(crowded(work))).to.deep.equal([]);
    const moves = look(crowded(100));
    const { hosts, workloads } = after(crowded(100), moves);
    const lopsided = { hosts, workloads: workloads.filter(({ owner }) => owner === 'b') };
    expect(unevenness(loadsOf(lopsided))).to.be.above(20);
    expect(Array.from({ length: 40 }, () => look(lopsided)).findIndex((it) => it.length > 0)).to.equal(31);
  });
});

describe('the relief of datastores', () => {
  const store = (name, usedBytes, latencyMs = 0, bytesPerSecond = 1) => ({
    ...{ name, usedBytes, latencyMs, bytesPerSecond },
    freeBytes: 100 - usedBytes,
  });
  const holding = (disk, usedBytes, writtenBytesPerSecond = 0, more = {}) => ({
    ...{ disk, usedBytes, writtenBytesPerSecond },
    ...{ datastore: 'x', isSpanned: false, isMovable: true, ...more },
  });
  const plan = (ranked, ...holdings) =>
    planRelief(ranked, holdings, { fullnessLimit: 90, slowMs: 100 }).map(
      ({ holding: { disk }, to, cause }) => `${disk} to ${to}, ${cause}`,
    );

  it('moves the largest disk that fits off a full one, to the best that has room', () => {
    const disks = [holding('small', 5), holding('large', 25), holding('huge', 60)];
    expect(plan([store('a', 70), store('b', 40), store('x', 92)], ...disks)).to.deep.equal(['large to b, full']);
    expect(plan([store('a', 78), store('x', 92)], ...disks)).to.deep.equal([]);
    expect(plan([store('a', 0), store('x', 89)], ...disks)).to.deep.equal([]);
  });

  it('moves the busiest disk off a slow one, to one that is clearly quicker', () => {
    const disks = [holding('calm', 9, 1), holding('busy', 1, 9), holding('fixed', 1, 99, { isMovable: false })];
    expect(plan([store('a', 0, 60), store('b', 0, 9), store('x', 0, 100)], ...disks)).to.deep.equal([
      'busy to b, slow',
    ]);
  });

  it('does not pass on a disk that is slow wherever it is, unless its pages can be shared', () => {
    const stores = [store('a', 0), store('x', 0, 500)];
    expect(plan(stores, holding('vm', 1, 9))).to.deep.equal([]);
    expect(plan(stores, holding('vm', 1, 9, { isSpanned: true }))).to.have.length(1);
    expect(plan([store('a', 0, 0, 2), stores[1]], holding('vm', 1, 9))).to.have.length(1);
  });
});
