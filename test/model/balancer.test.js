import { expect } from 'chai';
import { sleep } from '../../src/util/clock.js';
import { Scene } from '../soak/scene.js';
import { ownedDisk } from '../support/insides.js';

/** Two remote clients of one host, which owns both their disks. */
function play(work) {
  return Scene.play({ guests: 2 }, async (scene) => {
    const { clock, guests, hosts } = scene.site;
    const [home] = hosts;
    const owners = () => guests.map(({ name }) => hosts.find(({ agent }) => ownedDisk(agent, name))?.id);
    let isOver = false;
    const load = async (guest) => {
      for (; !isOver; await sleep(clock, 4)) await guest.model.checkRead(guest, 0, 512);
    };
    for (const guest of guests) guest.reconnect(home);
    await scene.until('the disks to follow their writes', async () => {
      for (const guest of guests) await guest.request('write');
      return owners().every((id) => id === home.id);
    });
    await work({ scene, home, owners, load });
    isOver = true;
    for (const { model, lostConnections } of guests)
      expect([model.failures, model.failedReads, lostConnections]).to.deep.equal([[], [], 0]);
  });
}

describe('the balancer', () => {
  it("explains and then makes a move, which the writes do not undo, but a guest on the client's host does", () =>
    play(async ({ scene, home, owners, load }) => {
      const { clock, guests } = scene.site;
      guests.forEach(load);
      await sleep(clock, 4000);
      const [move, ...others] = (await scene.ask({ command: 'balance', isDryRun: true })).moves;
      expect(move).to.include({ kind: 'host', from: home.id });
      expect(move.reason).to.match(/host a has a load of \d+/);
      expect(owners()).to.deep.equal([home.id, home.id]);

      await scene.ask({ command: 'balance', isDryRun: false });
      const guest = scene.site.guest(move.disk);
      for (let left = 30; left > 0; left--) await guest.request('write').then(() => sleep(clock, 100));
      expect(owners()[guests.indexOf(guest)]).to.equal(move.to);
      const { hosts } = await scene.ask({ command: 'balance', isDryRun: true });
      expect(hosts.find(({ id }) => id === home.id).forwardedPerSecond).to.be.above(50 * (1 + others.length));

      guest.isLocal = true;
      guest.reconnect(home);
      await scene.until('the disk to return', () =>
        guest.request('write').then(() => owners()[guests.indexOf(guest)] === home.id),
      );
      const { moves } = await scene.ask({ command: 'balance', isDryRun: true });
      expect(moves.map(({ disk }) => disk)).not.to.include(guest.name);
    }));

  it('leaves a disk where an operator has put it', () =>
    play(async ({ scene, home, load }) => {
      for (const { name } of scene.site.guests) await scene.ask({ command: 'move', disk: name, host: home.id });
      scene.site.guests.forEach(load);
      await sleep(scene.site.clock, 4000);
      const { moves, unevennessPercent } = await scene.ask({ command: 'balance', isDryRun: true });
      expect(unevennessPercent).to.be.above(90);
      expect(moves).to.deep.equal([]);
    }));

  it("gives a remote client's first connection to the least loaded host", () =>
    play(async ({ scene, home, owners, load }) => {
      const { clock, config, guests } = scene.site;
      guests[1].disconnect();
      void load(guests[0]);
      await sleep(clock, 4000);
      Object.assign(config.balance, { isAutomatic: true, everyMs: 3_600_000 });
      await guests[1].request('write');
      await sleep(clock, 2000);
      expect(owners().map((id) => id === home.id)).to.deep.equal([true, false]);
    }));

  it('moves unasked only once the load has stayed uneven, and then stops', () =>
    play(async ({ scene, owners, load }) => {
      const { clock, config, guests } = scene.site;
      guests.forEach(load);
      await sleep(clock, 3000);
      config.balance.isAutomatic = true;
      await sleep(clock, 1500);
      expect(new Set(owners()).size).to.equal(1);
      await sleep(clock, 4000);
      const balanced = owners();
      expect(new Set(balanced).size).to.equal(2);
      await sleep(clock, 5000);
      expect(owners()).to.deep.equal(balanced);
    }));
});
