from .site import build_site as build_site
