import { expect } from 'chai';
import { sleep } from '../../src/util/clock.js';
import { KiB } from '../../src/util/units.js';
import { Scene } from '../soak/scene.js';
import { drain, fill } from '../soak/steps.js';
import { partsOf } from '../support/insides.js';

const RATE = 256 * KiB;

/** Three hosts, and an owner with sealed segments to spare. It coordinates too, so a helper's death needs no election. */
function play(work, prepare) {
  return Scene.play({ seed: 2 }, async (scene) => {
    const { site, guest } = scene;
    expect(site.hosts).to.have.length(3);
    const coordinator = site.hosts.find(({ agent }) => partsOf(agent).election.ownTerm !== undefined);
    guest.reconnect(coordinator);
    await scene.ask({ command: 'move', disk: 'vm1', host: coordinator.id });
    const helpers = [];
    site.onDelegation = (host) => helpers.push(host);
    prepare?.(scene);
    scene.owner.isBusy = true;
    await sleep(site.clock, 6000);
    for (let left = 24; left > 0; left--) await fill(scene).then(() => guest.request('flush'));
    await scene.ask({ command: 'setRate', datastore: 'slow', bytesPerSecond: RATE });
    await sleep(site.clock, 1200);
    await work(scene, helpers);
    await drain(scene);
    guest.model.checkComplete(scene.image);
    await scene.expectWhole();
  });
}

/** Calls `strike` with the first helper, when that is about to make such a call. Resolves to that host. */
function atCall({ owner, site }, pattern, strike) {
  return new Promise((resolve) => {
    for (const host of site.hosts.filter((it) => it !== owner)) {
      host.onCall = (...call) => {
        if (host.delegatedRounds === 0 || !pattern.test(call.join(' '))) return;
        for (const it of site.hosts) it.onCall = undefined;
        resolve((strike(host), host));
      };
    }
  });
}

describe('a busy owner', () => {
  it('has the least busy host destage its sealed segments, at the same rate, and then frees them', () => {
    let busy, idle;
    return play(
      async (scene, helpers) => {
        const { clock } = scene.site;
        const [startedMs, { dirtyBytes }] = [clock.nowMs(), scene.owned.control.status()];
        await drain(scene);
        expect((1000 * dirtyBytes) / (clock.nowMs() - startedMs) / RATE).to.be.within(0.7, 1.3);
        expect([...new Set(helpers)].map(({ id }) => id)).to.deep.equal([idle.id]);
        expect(partsOf(idle.agent).counts.helpedBytes).to.be.above(6 * 64 * KiB);
        expect(scene.insides.log.dirtySegments()).to.have.length.below(2);
      },
      ({ owner, site }) => {
        [busy, idle] = site.hosts.filter((it) => it !== owner);
        busy.isBusy = true;
      },
    );
  });

  it('destages alone with shareDestaging off', () =>
    play(
      (scene, helpers) => drain(scene).then(() => expect(helpers).to.have.length(0)),
      ({ site }) => (site.config.balance.sharesDestaging = false),
    ));

  for (const step of [/^open .*seg/, /^lock image/, /^read .*checkpoint/, /^write image/, /^flush image/]) {
    it(`turns to another host when the first dies at ${step}`, () =>
      play(async (scene, helpers) => {
        const [first] = await Promise.all([atCall(scene, step, (host) => host.kill()), drain(scene)]);
        expect(helpers.at(-1)).not.to.equal(first);
      }));

    it(`is not harmed by a host that stalls at ${step}, and wakes late`, () =>
      play(async (scene) => {
        const { owner, site } = scene;
        const stalling = atCall(scene, step, (host) => host.process.pause());
        const draining = owner.attempt({ command: 'drain', disk: 'vm1' });
        const first = await stalling;
        // With the lock in its hands, it holds destaging up as a paused owner does.
        expect((await draining).isDone).to.equal(/open|lock/.test(step.source));
        first.process.resume();
        await sleep(site.clock, 3000);
        expect(first.delegatedRounds).to.equal(0);
      }));
  }
});
