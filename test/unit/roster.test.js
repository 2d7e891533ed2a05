import { expect } from 'chai';
import fc from 'fast-check';
import { Roster } from '../../src/cluster/roster.js';
import { VirtualClock } from '../fakes/virtual-clock.js';
import { propertyRuns } from '../support/seeds.js';

const HOSTS = ['a', 'b', 'c', 'd'];
const stateOf = (roster) => HOSTS.map((id) => [roster.isPresent(id), roster.hosts().find((card) => card.id === id)]);

describe('the roster', () => {
  it('sends a host only what it lacks, and counts nobody as present once it is old', async () => {
    const clock = new VirtualClock();
    const [kept, copy] = [new Roster(clock), new Roster(clock)];
    kept.begin('first', 'a');
    for (const id of HOSTS) kept.enter({ id }, true);
    copy.learn(kept.newsFor(copy.edition));
    expect(kept.newsFor(copy.edition).entries).to.deep.equal([]);
    kept.enter({ id: 'c' }, false);
    expect(kept.newsFor(copy.edition).entries).to.have.length(1);
    copy.learn(kept.newsFor(copy.edition));
    expect(HOSTS.filter((id) => copy.isPresent(id))).to.deep.equal(['a', 'b', 'd']);
    await clock.skip(3000);
    expect(HOSTS.filter((id) => copy.isPresent(id))).to.deep.equal(['b', 'd']);
    await clock.skip(2500);
    expect(HOSTS.filter((id) => copy.isPresent(id))).to.deep.equal([]);
  });

  it('is right after one good plan, whatever was lost, late or restarted before', () => {
    const step = fc.tuple(
      fc.constantFrom('enter', 'enter', 'plan', 'plan', 'arrive', 'arrive', 'elect', 'restart'),
      fc.nat(99),
    );
    const property = fc.property(fc.array(step, { maxLength: 60, size: 'max' }), (steps) => {
      const clock = new VirtualClock();
      let [kept, copy] = [new Roster(clock), new Roster(clock)];
      const sent = [];
      kept.begin('first', 'a');
      steps.forEach(([what, number], index) => {
        if (what === 'enter') kept.enter({ id: HOSTS[number % 4], disks: index }, number > 30);
        if (what === 'plan') sent.push(kept.newsFor(copy.edition));
        if (what === 'arrive' && sent.length > 0) copy.learn(sent[number % sent.length]);
        if (what === 'elect') kept.begin(`term ${index}`, 'a');
        if (what === 'restart') copy = new Roster(clock);
      });
      for (const roster of [kept, copy]) roster.learn(kept.newsFor(roster.edition));
      expect(stateOf(copy)).to.deep.equal(stateOf(kept));
    });
    fc.assert(property, propertyRuns(500));
  });
});
