/** Begins a command at a sweep of moments around a handover that nobody asked for, and requires that it succeeds each time. */
import { expect } from 'chai';
import { ForwardedDevice } from '../../src/nbd/forwarded-device.js';
import { sleep } from '../../src/util/clock.js';
import { ignore } from '../../src/util/errors.js';
import { Scene } from '../soak/scene.js';
import { describeSite } from './failing-calls.js';
import { isAboutToFollow, ownedDisk, reopenDisk } from './insides.js';

/** Every call on storage takes this long, so that the steps of a command and of a handover interleave. */
const CALL_MS = 2;
/** The handovers that the test itself begins come this late, so that a command can be under way by then. */
const LATER_MS = 500;

const epochOf = ({ site }, name) =>
  site.hosts.map(({ agent }) => ownedDisk(agent, name)?.control.entry.record.epoch).find(Boolean);

/** Each sets a handover of the disks off, and returns `begun`, which resolves when that begins. */
export const HANDOVERS = {
  async 'follows its writes'(scene, names, to) {
    const { guest, site } = scene;
    for (const name of names.filter((it) => it !== guest.name)) {
      const socket = site.network.connect({ host: to, process: guest.process }, to, true);
      const device = await ForwardedDevice.open({ clock: guest.process }, socket, name, 10_000);
      await device.write(0, Buffer.alloc(512, 2));
      await device.close();
    }
    guest.reconnect(to);
    await guest.request('write');
    const untilBegun = async () => {
      while (isAboutToFollow(to.agent, guest.name)) await sleep(site.clock, 1);
    };
    return { begun: untilBegun() };
  },
  'is balanced': (scene, names, to) =>
    later(scene, names, (disk) => scene.ask({ command: 'move', disk, host: to.id, byBalancer: true }, to)),
  'is reopened': (scene, names) =>
    later(scene, names, (name) => Promise.all(scene.site.hosts.map(({ agent }) => reopenDisk(agent, name)))),
};

function later({ site }, names, handOver) {
  const begun = sleep(site.clock, LATER_MS);
  void begun.then(() => names.forEach((name) => handOver(name).catch(ignore)));
  return { begun };
}

/**
 * @param command see `changing-commands.js`
 * @param moments how many. They are spread from where the command ends as the handover begins, to just after the handover.
 */
export async function sweepAroundHandover(command, handover, moments) {
  const { beginsMs, endsMs, commandMs } = await play(command, handover, 0, async (scene, begun) => {
    const { clock } = scene.site;
    const [startMs, epoch] = [clock.nowMs(), epochOf(scene, 'vm1')];
    await begun;
    const beginsMs = clock.nowMs() - startMs;
    await scene.until('the handover', () => epochOf(scene, 'vm1') > epoch);
    const endsMs = clock.nowMs() - startMs;
    await command.run(scene);
    return { beginsMs, endsMs, commandMs: clock.nowMs() - startMs - endsMs };
  });
  const firstMs = Math.max(beginsMs - commandMs, 0);
  for (let moment = 0; moment < moments; moment++) {
    const atMs = firstMs + ((moment + 0.5) / moments) * (endsMs - firstMs);
    await play(command, handover, moment, async (scene) => {
      const story = `moment ${moment} of ${moments}, ${Math.round(atMs - beginsMs)} ms into the handover`;
      await sleep(scene.site.clock, atMs);
      await command.run(scene).catch((error) => expect.fail(`${story}: ${error.message}`));
      // A handover that comes late must not undo the command.
      await sleep(scene.site.clock, 1000);
      await scene.until(`the command's effect, at ${story}`, async () =>
        command.isDone(await describeSite(scene), scene),
      );
      await scene.work(2, 'write');
      await scene.expectWhole();
      expect(scene.guest.model.failures, story).to.deep.equal([]);
    });
  }
}

/** @param turn chooses the host that the disks go to, and the one that the operator asks */
function play({ setting = {}, prepare }, handover, turn, work) {
  return Scene.play(setting, async (scene) => {
    const { hosts } = scene.site;
    await scene.work(3, 'write');
    const others = hosts.filter((it) => it !== scene.owner);
    scene.first = { owner: scene.owner, other: others[0] };
    await prepare?.(scene);
    scene.first.asked = hosts[turn % hosts.length];
    // A split copy that has been written to could no longer be resynced.
    const names = Object.keys((await describeSite(scene)).disks).filter((it) => it !== 'vm1-m');
    const elsewhere = hosts.filter((it) => it !== scene.owner);
    scene.trouble(/./, { delayMs: CALL_MS });
    const { begun } = await handover(scene, names, elsewhere[turn % elsewhere.length]);
    return work(scene, begun);
  });
}
