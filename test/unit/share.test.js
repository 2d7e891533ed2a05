import { expect } from 'chai';
import fc from 'fast-check';
import { parseMessage } from '../../src/cluster/messages.js';
import { Pacing } from '../../src/cluster/pacing.js';
import { planHosts } from '../../src/cluster/plan-hosts.js';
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
  return shareRate(planTotal(demands, limit), demands, 1000).map((it) =>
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

  it("takes what a host destages for space out of the others' shares, and does not raise the total for it", () => {
    const pressed = (megabytes) => ({ ...BUSY, spaceBytesPerSecond: perMinute(megabytes) });
    expect(megabytesPerMinute([pressed(50), BUSY, BUSY])).to.deep.equal([50, 5, 5]);
    const old = { ...BUSY, neededBytesPerSecond: perMinute(15) };
    expect(megabytesPerMinute([pressed(200), pressed(100), old])).to.deep.equal([30, 15, 15]);
  });

  it('keeps targets and limits within maxRate, and grants within the capacity, for any reports', () => {
    const amount = fc.nat(2 ** 31 - 1);
    const demand = fc.record({
      averageBytesPerSecond: amount,
      neededBytesPerSecond: amount,
      spaceBytesPerSecond: amount,
      dirtyBytes: amount,
      dry: fc.boolean(),
      urgent: fc.boolean(),
    });
    fc.assert(
      fc.property(fc.array(demand, { minLength: 1 }), amount, (demands, limit) => {
        const shares = shareRate(planTotal(demands, limit), demands, 1000);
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
    expect(most(600, 200)).to.deep.equal([775, 325]);
    expect(most(1500, 500)).to.deep.equal([750, 250]);
  });

  const SETTINGS = { maxRates: { slow: Infinity }, capacities: { ssd: 1e9 }, windowMs: 900_000, planMs: 1000 };
  const plansOf = (reports, round, settings) =>
    planHosts({ ...SETTINGS, ...settings }, { reports, part: 1, setRates: {}, grants: {}, ...round }).plans;
  const afterBurst = (dirtyBytes) => ({
    datastores: { slow: { ...BUSY, averageBytesPerSecond: dirtyBytes / 900, dirtyBytes } },
    pools: { ssd: { usedBytes: dirtyBytes } },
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

  const flowIn = (pools, usedBytes) => ({
    datastore: 'slow',
    pools,
    load: { ...BUSY, usedBytes, oldestDirtyAgeMs: 0 },
  });

  it('tells each log how full the fullest of its pools is, counting the logs of all hosts', () => {
    const settings = { ...SETTINGS, capacities: { ssd: 1e9, roomy: 1e12 } };
    const pacing = new Pacing(settings);
    const report = pacing.measure([flowIn(['roomy'], 0), flowIn(['roomy', 'ssd'], 0)]);
    const [plan] = plansOf([report, ...Array(100).fill(afterBurst(7.6e6))], {}, settings);
    expect(pacing.divide(plan).map(({ grant }) => grant.poolFullness)).to.deep.equal([0, 0.8]);
  });

  it('sends the fields that a coordinator of an older release requires, and follows its plans', () => {
    const pacing = new Pacing(SETTINGS);
    const { pools } = pacing.measure([flowIn(['ssd'], 100)]);
    expect(pools.ssd).to.deep.equal({ usedBytes: 100, recentBytes: [], dirtyBytes: {} });
    const slow = { reason: 'space', targetBytesPerSecond: 70, limitBytesPerSecond: null };
    const message = {
      type: 'plan',
      term: 1,
      plan: { datastores: { slow }, grants: { ssd: { mostBytes: 500, keepBytes: 500 } } },
      setRates: {},
      roster: { edition: { id: '', keeper: '', version: 0 }, since: 0, entries: [] },
    };
    const [{ allowances, grant }] = pacing.divide(parseMessage(JSON.stringify(message)).plan);
    expect(allowances.get('slow')).to.include({ reason: 'space', targetBytesPerSecond: 70 });
    expect(grant.mostBytes).to.equal(500);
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
