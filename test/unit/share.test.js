import { expect } from 'chai';
import fc from 'fast-check';
import { planHosts } from '../../src/cluster/plan-hosts.js';
import { SPANS } from '../../src/rate/history.js';
import { isDry, planTotal, shareRate, shareSpace, sum } from '../../src/rate/share.js';
import { propertyRuns } from '../support/seeds.js';

const perMinute = (megabytes) => (megabytes * 1e6) / 60;
const BUSY = {
  averageBytesPerSecond: perMinute(20),
  neededBytesPerSecond: 0,
  dirtyBytes: 1e9,
  dry: false,
  urgent: false,
};
const DRY = { ...BUSY, dirtyBytes: 0, dry: true };

function megabytesPerMinute(demands, limit = Infinity) {
  return shareRate(planTotal(demands, 0, limit), demands, 1000).map((it) =>
    Number((it.targetBytesPerSecond / perMinute(1)).toFixed(1)),
  );
}

describe("the plan for a datastore's hosts", () => {
  it('splits 200 MB/min into 20 for each of ten hosts, 22.2 for nine and 33.3 for six', () => {
    for (const [active, each] of [
      [10, 20],
      [9, 22.2],
      [6, 33.3],
    ]) {
      const hosts = Array.from({ length: 10 }, (_, index) => (index < active ? BUSY : DRY));
      expect(megabytesPerMinute(hosts)).to.deep.equal(hosts.map((host) => (host.dry ? 0 : each)));
    }
  });

  it('leaves what a host cannot use to the others', () => {
    const small = { ...BUSY, averageBytesPerSecond: 0, dirtyBytes: perMinute(4) };
    expect(megabytesPerMinute([BUSY, BUSY, small])).to.deep.equal([18, 18, 4]);
  });

  it("meets a host's need from the others' shares before it raises the total, and never beyond maxRate", () => {
    const needing = (megabytes) => ({ ...BUSY, neededBytesPerSecond: perMinute(megabytes) });
    expect(megabytesPerMinute([needing(50), BUSY, BUSY])).to.deep.equal([50, 5, 5]);
    expect(megabytesPerMinute([needing(90), needing(2), BUSY])).to.deep.equal([90, 2, 0]);
    expect(megabytesPerMinute([needing(90), needing(2), BUSY], perMinute(30))).to.deep.equal([28, 2, 0]);
  });

  it('keeps targets and limits within maxRate, and grants within the capacity, for any reports', () => {
    const amount = fc.nat(2 ** 31 - 1);
    const demand = fc.record({
      averageBytesPerSecond: amount,
      neededBytesPerSecond: amount,
      dirtyBytes: amount,
      dry: fc.boolean(),
      urgent: fc.boolean(),
    });
    fc.assert(
      fc.property(fc.array(demand, { minLength: 1 }), amount, (demands, limit) => {
        const shares = shareRate(planTotal(demands, 0, limit), demands, 1000);
        expect(sum(shares, (share) => share.limitBytesPerSecond)).to.be.closeTo(limit, 1);
        for (const share of shares) expect(share.targetBytesPerSecond).to.be.within(0, share.limitBytesPerSecond);
        const grants = shareSpace(
          { mostBytes: limit, keepBytes: limit },
          demands.map((it) => it.dirtyBytes),
        );
        expect(sum(grants, (grant) => grant.keepBytes)).to.be.closeTo(limit, 1);
        for (const grant of grants) expect(grant.mostBytes).to.be.at.most(limit + 1);
      }),
      propertyRuns(500),
    );
  });

  it('gives free space to the heavy writers, and leaves every idle one room for a burst', () => {
    const most = (...used) => shareSpace({ mostBytes: 1000, keepBytes: 1000 }, used).map((grant) => grant.mostBytes);
    expect(most(600, 0, 0, 0, 0)).to.deep.equal([1000, 100, 100, 100, 100]);
    expect(most(1500, 500)).to.deep.equal([750, 250]);
  });

  const SETTINGS = { maxRates: { slow: Infinity }, capacities: { ssd: 1e9 }, windowMs: 900_000, planMs: 1000 };
  const plansOf = (reports, round, settings) =>
    planHosts({ ...SETTINGS, ...settings }, { reports, part: 1, setRates: {}, spaceRates: {}, grants: {}, ...round })
      .plans;
  const afterBurst = (dirtyBytes, datastore = 'slow') => ({
    datastores: { [datastore]: { ...BUSY, averageBytesPerSecond: dirtyBytes / 900, dirtyBytes } },
    pools: {
      ssd: { usedBytes: dirtyBytes, recentBytes: SPANS.map(() => dirtyBytes), dirtyBytes: { [datastore]: dirtyBytes } },
    },
  });

  it('gives a host that plans alone an equal part of maxRate and of the pool', () => {
    const report = { ...afterBurst(0), datastores: { slow: { ...BUSY, urgent: true } } };
    const [plan] = plansOf([report], { part: 1 / 3 }, { maxRates: { slow: 900 }, capacities: { ssd: 3000 } });
    expect(plan.datastores.slow.limitBytesPerSecond).to.be.closeTo(300, 0.01);
    expect(plan.grants.ssd.mostBytes).to.be.closeTo(950, 0.01);
  });

  it('lets a host that loses its coordinator keep room for what it holds, but not grow', () => {
    const alone = (usedBytes, mostBytes) =>
      plansOf([afterBurst(usedBytes)], { part: 1 / 10, grants: { ssd: { mostBytes } } })[0].grants.ssd.mostBytes;
    expect([alone(2e8, 9e8), alone(5e8, 6e8), alone(1e6, 6e8)]).to.deep.equal([4e8, 6e8, 0.95e8]);
  });

  it('meets many small bursts in one pool as it meets one large one, on the datastores that they are for', () => {
    const total = (plans, name) => sum(plans, (plan) => plan.datastores[name]?.targetBytesPerSecond ?? 0);
    const one = total(plansOf([afterBurst(6e8)]), 'slow');
    expect(one).to.be.above((5 * 6e8) / 900);
    expect(total(plansOf(Array(100).fill(afterBurst(6e6))), 'slow')).to.be.closeTo(one, 1);
    const maxRates = { slow: Infinity, constructor: Infinity };
    const plans = plansOf([afterBurst(4e8), afterBurst(2e8, 'constructor')], {}, { maxRates });
    expect(total(plans, 'slow')).to.be.closeTo((one * 2) / 3, 1);
    expect(plans[1].datastores.constructor).to.include({ reason: 'space' });
  });

  it('gives the rise for a pool to the hosts that use that pool', () => {
    const { datastores, pools } = afterBurst(6e8);
    const other = { datastores, pools: { roomy: pools.ssd } };
    const [pressed, ...others] = plansOf(
      [afterBurst(6e8), other, other],
      {},
      { capacities: { ssd: 1e9, roomy: 1e12 } },
    );
    const [alone] = plansOf([afterBurst(6e8)]);
    expect(pressed.datastores.slow.targetBytesPerSecond).to.be.closeTo(alone.datastores.slow.targetBytesPerSecond, 1);
    for (const plan of others) expect(plan.datastores.slow.targetBytesPerSecond).to.be.below(1e6);
  });

  it('takes a dry host back when it holds enough, or when what it holds grows old', () => {
    const settings = { rejoinBytes: 100, windowMs: 4000, maxAgeMs: 16_000 };
    const cases = [
      [false, 0, 0],
      [false, 1, 0],
      [true, 99, 999],
      [true, 100, 0],
      [true, 1, 1000],
    ];
    expect(cases.map((it) => isDry(...it, settings))).to.deep.equal([true, false, true, false, false]);
  });
});
