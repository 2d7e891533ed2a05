/** Shows that the fault simulation has teeth: its faults do strike, and it notices the loss of each safeguard. */
import { expect } from 'chai';
import { countIn, soak } from '../soak/command.js';
import { PEER_COMMANDS, PEER_FAULTS, PEER_HICCUPS } from '../soak/peers.js';
import { FAULTS } from '../soak/run.js';
import { SAFEGUARDS } from '../soak/safeguards.js';

const SEEDS = 1000 * Number(process.env.SEED_SCALE ?? 1);
/** The rarest kinds strike about twice as often as this. */
const LEAST_STRIKES = 20;
/** Only every fourth seed can have these, so they are counted in a run of their own. */
const BETWEEN_PEERS = Object.keys({ ...PEER_HICCUPS, ...PEER_COMMANDS, ...PEER_FAULTS });
/** What no fault can force, but must come about as often. */
const REQUIRED_COUNTS = [
  'bugsBesideAnotherDisk',
  'batches',
  'batchesWithoutJournal',
  'inheritedBatches',
  'givenUpBatches',
  'discardsInBatch',
  'seedsOnHosts',
  'backfills',
];
/** The search stops at the first failure, mostly within a few dozen seeds. */
const MOST_SEARCHED_SEEDS = 1000;

describe('the fault simulation', function () {
  this.timeout(Math.max(SEEDS, MOST_SEARCHED_SEEDS) * 3000);

  it(`passes ${SEEDS} seeds, in which every kind of fault strikes at least ${LEAST_STRIKES} times`, async () => {
    const { status, stdout } = await soak(String(SEEDS));
    expect(status, stdout).to.equal(0);
    expect(stdout).to.include(`${SEEDS} passed, 0 failed`);
    const rare = Object.keys(FAULTS).filter(
      (kind) => !BETWEEN_PEERS.includes(kind) && countIn(stdout, kind) < LEAST_STRIKES,
    );
    expect(rare, stdout).to.deep.equal([]);
    const seldom = REQUIRED_COUNTS.filter((what) => countIn(stdout, what) < LEAST_STRIKES);
    expect(seldom, stdout).to.deep.equal([]);
  });

  it(`passes seeds with a pool in each host, in which every fault between peers strikes ${LEAST_STRIKES} times`, async () => {
    const { status, stdout } = await soak(
      String(Math.ceil(SEEDS / 4)),
      '--layout',
      'hosts',
      '--with',
      BETWEEN_PEERS.join(),
    );
    expect(status, stdout).to.equal(0);
    const rare = BETWEEN_PEERS.filter((kind) => countIn(stdout, kind) < LEAST_STRIKES);
    expect(rare, stdout).to.deep.equal([]);
  });

  for (const [safeguard, { caughtAs }] of Object.entries(SAFEGUARDS)) {
    it(`fails without the safeguard "${safeguard}", in a seed that replays and that passes with it`, async () => {
      const found = await soak(String(MOST_SEARCHED_SEEDS), '--jobs', '1', '--bail', '--without', safeguard);
      expect(found.status, found.stdout).to.equal(1);
      const [failure] = found.stdout.split('\n');
      expect(failure).to.match(caughtAs);
      const [, seed] = /--replay (\d+)/.exec(found.stdout);
      expect((await soak('--replay', seed, '--without', safeguard)).stdout).to.include(`FAILED: ${failure}`);
      const intact = await soak('1', '--from', seed, '--focus', safeguard);
      expect(intact.status, intact.stdout).to.equal(0);
    });
  }
});
