# `make docs` builds the site with tools/docs.py. A page goes to the first `auto` pattern that matches it, and
# a page that none matches stops the build.
project:
  type: website
  output-dir: _docs
  resources: [dpate-tutorials.zip]

format:
  html:
    theme: cosmo
    css: styles.css
    toc: true
    toc-depth: 2
    html-math-method: katex
    code-copy: true
    lang: en-GB

website:
  title: dpate
  search: true
  page-navigation: true
  navbar:
    background: light
  sidebar:
    style: docked
    collapse-level: 1
    contents:
      - section: Start
        contents:
          - auto: index.ipynb
          - auto: "*_custodian.ipynb"
          - auto: "*_cluster.ipynb"
          - auto: contributing.md
      - section: Tutorials
        contents:
          - auto: tutorials/*.ipynb
      - section: Theory
        contents:
          - auto: notation.ipynb
          - auto: "*_paper_map.ipynb"
          - section: Privacy
            contents:
              - auto: "1[0-2]_*.ipynb"
          - section: Files
            contents:
              - auto: "2?_*.ipynb"
          - section: Data
            contents:
              - auto: "3?_*.ipynb"
          - section: Estimators
            contents:
              - auto: "4?_*.ipynb"
          - section: Mechanisms
            contents:
              - auto: "5?_*.ipynb"
              - auto: "*_utility.ipynb"
          - section: Results
            contents:
              - auto: "1?_*.ipynb"
              - auto: "6[0-7]_*.ipynb"
          - section: Interface
            contents:
              - auto: "0?_*.ipynb"
              - auto: "*_init.ipynb"
              - auto: "7?_*.ipynb"
      - section: Experiments
        contents:
          - auto: experiments/*.ipynb
          - auto: "8?_*.ipynb"
      - section: Reference
        contents:
          - auto: reference/python.md
          - auto: reference/*.md
