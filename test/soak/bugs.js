/**
 * A bug in one of a disk's background tasks. The agent must stop that disk at once and serve it again, and other disks
 * must not notice. The usual checks show that nothing is lost.
 */
import { epochName } from '../../src/log/layout.js';
import { insidesOf, ownedDisk } from '../support/insides.js';
import { lasting } from './moments.js';

export const BUG_MESSAGE = 'a simulated bug';

/** Calls that only a disk's own tasks make: those of the destager, the log writer, the supply of segments and the lease's renewal. */
const CALLS = [/^write image$/, /^flush image$/, /^write .*checkpoint$/, /^write .*\.seg$/, /^read .*fence$/];

export const BUGS = {
  /** One call on storage throws a `TypeError`, as the code around that call would if it had a bug. */
  async bug(site, struck) {
    const { random } = site;
    const guest = site.onlyGuestWithBugs ?? random.pick(site.guests);
    const wanted = random.pick(CALLS);
    let isArmed = true;
    const throwOnce = (host, isDiskOwn) => {
      const owned = isArmed && ownedDisk(host.agent, guest.name);
      if (!owned || owned.control.isClosed || !isDiskOwn(insidesOf(owned))) return;
      isArmed = false;
      const error = new TypeError(BUG_MESSAGE);
      site.say(host.id, `meets a bug in ${guest.name}`, { stack: error.stack });
      site.checks.expectHalt(host, owned);
      if (site.onlyGuestWithBugs) site.count('bugsBesideAnotherDisk');
      struck();
      throw error;
    };
    const inLog = (host, operation, target) => {
      if (wanted.test(`${operation} ${target}`))
        throwOnce(host, ({ log }) => target.includes(epochName(log.own.epoch)));
    };
    const inImage = (operation, device) => {
      if (!wanted.test(`${operation} image`)) return;
      for (const host of site.hosts) throwOnce(host, ({ imageFiles }) => imageFiles.includes(device));
    };
    const { file: image } = random.pick(guest.durability.stretches);
    site.troubles.add(inLog);
    image.onChange.add(inImage);
    await lasting(site, 4000);
    site.troubles.delete(inLog);
    image.onChange.delete(inImage);
  },
};
