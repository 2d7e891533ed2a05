import { expect } from 'chai';
import { afterReopening, isDue, NO_BACKOFF, reasonToReopen } from '../../src/host/reopening.js';

function reasonOf({ copies = 2, wantedPools, hasSwitchedImage = false, ...replicas }) {
  return reasonToReopen({
    settings: { copies, wantedPools },
    replicas: { pools: ['a', 'b'], lacksZone: false, hasLostReplica: false, ...replicas },
    hasSwitchedImage,
  });
}

describe('the decision to reopen a disk', () => {
  const three = { pools: ['a', 'b', 'c'] };
  for (const [when, facts, reason] of [
    ['its log has the replicas that are wanted', {}, undefined],
    ['it has lost a replica, even with no spare', { pools: ['a'], hasLostReplica: true, lacksZone: true }, 'urgent'],
    ['it has switched to another image', { hasSwitchedImage: true }, 'urgent'],
    ['its log is in too few zones', { lacksZone: true }, 'zone'],
    ['fewer replicas are wanted', { copies: 1 }, 'pools'],
    ['a move has been asked for', { wantedPools: ['a', 'c'] }, 'pools'],
    ['a move is being backfilled', { ...three, wantedPools: ['a', 'c'], partialPool: 'c' }, undefined],
    ['the backfill of a move has ended', { ...three, wantedPools: ['a', 'c'] }, 'pools'],
    ['a move was called off during its backfill', { ...three, partialPool: 'c' }, 'pools'],
    [
      'a move is asked for during the backfill after a failover',
      { wantedPools: ['a', 'c'], partialPool: 'b' },
      undefined,
    ],
  ])
    it(`is ${reason ?? 'no'} when ${when}`, () => expect(reasonOf(facts)).to.equal(reason));

  it('doubles the pause between tries for a zone up to a minute, and starts afresh after a quiet time', () => {
    let [backoff, nowMs] = [NO_BACKOFF, 0];
    const pauses = [];
    for (let tries = 0; tries < 7; tries++) {
      backoff = afterReopening('zone', backoff, nowMs);
      pauses.push(backoff.pauseMs / 1000);
      nowMs += backoff.pauseMs;
      expect([isDue('zone', backoff, nowMs - 1), isDue('zone', backoff, nowMs)]).to.deep.equal([false, true]);
    }
    expect(pauses).to.deep.equal([2, 4, 8, 16, 32, 60, 60]);
    expect(afterReopening('zone', backoff, nowMs + 120_000).pauseMs).to.equal(2000);
  });

  it('lets an urgent reopening skip the pause, but tries it only once a second', () => {
    const backoff = { lookedAtMs: 0, pausedAtMs: 0, pauseMs: 60_000 };
    expect([isDue('urgent', backoff, 999), isDue('urgent', backoff, 1000)]).to.deep.equal([false, true]);
  });
});
