"""The numerical machinery: what runs once a front door has checked the input."""
