import { expect } from 'chai';
import { writeFileSync } from 'node:fs';
import { pathToFileURL } from 'node:url';
import { chromium } from 'playwright-core';
import { renderPage } from '../../src/sim/report/page.js';
import { renderRatePlot } from '../../src/sim/report/plots.js';
import { eachInSandbox } from '../support/processes.js';
import { resultsNamed, SAMPLES } from '../support/results.js';

const WIDTHS = { desktop: 1200, phone: 375 };

/** Runs in the browser. */
function inspectPlot(svg) {
  const frame = svg.getBoundingClientRect();
  const labels = [...svg.querySelectorAll('text')].map((text) => [text.textContent, text.getBoundingClientRect()]);
  const overlap = (a, b) => a !== b && a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  const isUnreadable = ([text, box]) =>
    text === '' ||
    box.height < 11 ||
    box.left < frame.left ||
    box.right > frame.right ||
    labels.some(([, other]) => overlap(box, other));
  const curves = [...svg.querySelectorAll('[aria-label=line] path, [aria-label=area] path')];
  return {
    isDrawn: curves.length > 0 && curves.every((path) => path.getBoundingClientRect().width > frame.width / 2),
    unreadable: labels.filter(isUnreadable).map(([text]) => text),
  };
}

describe('the page of a simulation, in Chromium', () => {
  let box, browser;
  eachInSandbox((sandbox) => (box = sandbox));
  before(async () => {
    browser = await chromium.launch({ executablePath: '/usr/bin/chromium', chromiumSandbox: process.getuid() !== 0 });
  });
  after(() => browser?.close());

  /** Fails if the file logs anything or asks for anything but itself. */
  async function view(name, content, check) {
    writeFileSync(box.path(name), content);
    const url = pathToFileURL(box.path(name)).href;
    const page = await browser.newPage({ offline: true });
    box.defer(() => page.close());
    const events = [];
    page.on('request', (request) => events.push(request.url()));
    page.on('console', (message) => events.push(message.text()));
    page.on('pageerror', (error) => events.push(error.message));
    await page.goto(url);
    await check(page);
    expect(events).to.deep.equal([url]);
  }

  async function expectToFit(page, width) {
    await page.setViewportSize({ width, height: 800 });
    expect(await page.locator('html').evaluate((html) => html.scrollWidth)).to.be.at.most(width);
  }

  for (const [name, results] of Object.entries(SAMPLES)) {
    it(`draws four readable plots of ${name}, on a desktop and a phone`, () =>
      view('page.html', renderPage(results), async (page) => {
        for (const [screen, width] of Object.entries(WIDTHS)) {
          await expectToFit(page, width);
          const plots = await page.locator('svg:visible').all();
          const found = await Promise.all(plots.map((plot) => plot.evaluate(inspectPlot)));
          expect(found, screen).to.deep.equal(Array(4).fill({ isDrawn: true, unreadable: [] }));
        }
      }));
  }

  it('shows names as text, whatever they hold', async () => {
    const name = `</title></script></svg><img src=x onerror="console.log('ran')">$&$'&amp;{a|b}]]><!--${'w'.repeat(80)}`;
    await view('page.html', renderPage(resultsNamed(name)), async (page) => {
      expect(await page.locator('img, script').count()).to.equal(0);
      expect(await page.title()).to.include(name);
      for (const selector of ['h1', 'p', 'tbody th', 'svg text']) {
        expect((await page.locator(selector).allTextContents()).join(), selector).to.include(name);
      }
      await expectToFit(page, WIDTHS.phone);
    });
  });

  it('gives the rate plot as a small image of its own', async () => {
    const svg = renderRatePlot(SAMPLES['weeks with outages']);
    expect(Buffer.byteLength(svg)).to.be.below(60_000);
    await view('rate.svg', svg, async (page) => {
      expect(await page.locator('svg').evaluate(inspectPlot)).to.deep.equal({ isDrawn: true, unreadable: [] });
      expect(await page.locator('text').allTextContents()).to.include.members(['Outage', 'Destaged rate, magnified']);
    });
  });

  it('magnifies the plan even when each host alone is as bursty as the guests', () => {
    const results = structuredClone(SAMPLES['half a day']);
    results.policies.perHost = results.policies.direct;
    expect(renderRatePlot(results)).to.include('The coordinated plan, magnified');
  });

  it('is the same bytes for the same results', () => {
    const results = SAMPLES['weeks with outages'];
    expect(renderPage(JSON.parse(JSON.stringify(results)))).to.equal(renderPage(results));
  });
});
